"""The one way through a run: check the folder, do the command's work, record it, publish it."""

import errno
import importlib
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from torch_mbpp.config.options import OutputOptions
from torch_mbpp.config.settings import Settings
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.record import Record
from torch_mbpp.workflows._job import Job
from torch_mbpp.workflows._processes import is_first_process, own_ranks_only
from torch_mbpp.workflows.run import Run, read_result

_CONFIG, _METRICS, _LOG = "config.yaml", "metrics.json", "log.csv"
_CONFIG_BESIDE = "config.used.yaml"
_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


def launch(settings: Settings, listener: Callable[[str], None] | None = None, config: Path | None = None) -> Run:
    """Run ``settings.command``, whose ``work`` is in the module of that name. ``listener`` hears each line.

    ``config`` is the file that the settings came from.
    """
    settings.require_positionals()
    lines = []

    def say(text: str) -> None:
        if text:
            lines.append(text)
            if listener and is_first_process():
                listener(text)

    with own_ranks_only(settings.given.get("trainer") or {}):
        run = _download(settings, say) if settings.command == "download" else _in_folder(settings, say, config)
    return replace(run, summary="\n".join(lines))


def _in_folder(settings: Settings, say: Callable[[str], None], config: Path | None) -> Run:
    """The folder is checked before the data are read, and the data before anything is fitted."""
    # Here, so that --help does not wait for torch.
    from torch_mbpp.workflows._limits import check_limits
    from torch_mbpp.workflows._request import as_json, input_files, request_of

    output = settings.group(OutputOptions)
    _check_output(settings, output)
    check_limits(settings)
    files = input_files(settings)
    inputs = [*files.values(), *([config.expanduser()] if config else [])]
    with ExitStack() as stack:
        path = output.out or stack.enter_context(TemporaryDirectory())
        folder, asked = RunFolder(path, output.overwrite, output.resume, inputs), {}
        # Only a Trainer shares its work among processes.
        if is_first_process() or settings.command not in ("fit", "train", "demo"):
            stack.enter_context(folder)
            asked = request_of(settings) if output.out else {}
            if _resumes_to_an_end(folder, settings, asked, say):
                return _published(folder.path)
            folder.require_free(_usual_results(settings))
        job = Job(settings, folder, say)
        with _explaining_failures(folder):
            outcome = importlib.import_module(f"torch_mbpp.workflows._{settings.command}").work(job)
            if outcome is None:
                return Run()
            _record(job, outcome.metrics)
        resolved = {key: value for key, value in job.config().items() if key not in files and key != "data"}
        folder.publish({"asked": asked, "resolved": as_json(resolved)})
        run = _published(folder.path, in_memory=not output.out)
    where = f"Results are in {folder.path}." if output.out else ""
    for paragraph in (outcome.lines, [*job.notes, *outcome.method, where]):
        text = "\n".join(filter(None, paragraph))
        say("\n" * bool(text and (job.notes or outcome.method)) + text)
    return replace(run, result=outcome.result)


def _resumes_to_an_end(folder: RunFolder, settings: Settings, asked: dict, say: Callable[[str], None]) -> bool:
    from torch_mbpp.workflows._request import differences

    if not (folder.finished or folder.waiting):
        return False
    if changed := differences(settings, asked, folder.complete if folder.waiting else folder.path):
        if folder.overwrite and not folder.checkpoint.exists():
            return False
        raise InputError(
            f"{folder.path} holds a finished run that differs in {', '.join(changed)}, so this one cannot resume it. "
            "Choose another --out, or give --overwrite instead."
        )
    if folder.waiting:
        folder.move_in()
        say(f"The run had finished. Results are in {folder.path}.")
        return True
    record = Record.read(folder.path)
    if lost := sorted(name for name in record.files if not (folder.path / name).exists()):
        raise InputError(f"The run in {folder.path} has finished, but {lost[0]} is gone. Give --overwrite instead.")
    say(f"The run in {folder.path} has already finished. Add --overwrite to run it again.")
    return True


def _usual_results(settings: Settings) -> list[str]:
    """Names to check before the work, to spare the wait. Publishing checks every name, listed here or not."""
    if settings.command == "simulate":
        return []
    if settings.command == "backtest":
        return [_METRICS, "backtest.csv", "backtest.parquet"]
    tables = ["parameters", "checks"] if settings.command in ("fit", "demo") else []
    if settings.command != "fit" or settings["horizon"]:
        tables += ["forecast", "totals"]
        tables += ["hub"] * ("hub" in settings.given.get("levels", ()))
    models = [] if settings.command == "forecast" else ["model.pt", _LOG]
    return [_METRICS, "report.html", *models, *(table + kind for table in tables for kind in (".csv", ".parquet"))]


@contextmanager
def _explaining_failures(folder: RunFolder) -> Iterator[None]:
    """Torch reports a full disk or memory as a RuntimeError, and a failed write seldom names its file."""
    try:
        yield
    except (OSError, MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
            raise InputError(
                "There is not enough memory for this run. Lower --batch-size, --starts, --horizon or another size."
            ) from error
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        if cause.filename and Path(cause.filename).is_relative_to(folder.work):
            file = Path(cause.filename)
        elif not cause.filename and cause.errno in _WRITE_ERRORS:
            written = (path for path in folder.work.rglob("*") if path.is_file())
            file = max(written, key=lambda path: path.stat().st_mtime_ns, default=folder.work)
        else:
            raise
        advice = "Earlier results are untouched. Mend that, and add --resume to go on."
        raise OSError(cause.errno, f"Cannot write {file} ({cause.strerror}). {advice}") from error


def _check_output(settings: Settings, output: OutputOptions) -> None:
    if not output.out:
        for name in (name for name in ("overwrite", "resume") if settings[name]):
            warn_of_no_effect(name, "there is no folder. Give out")
    elif "run" in settings.given and len({Path(settings[key]).expanduser().resolve() for key in ("run", "out")}) == 1:
        raise InputError("--out is the folder of the saved model, which would be replaced. Choose another.")


def _record(job: Job, metrics: dict[str, object]) -> None:
    folder = job.folder
    config = yaml.safe_dump(job.config(), sort_keys=False, allow_unicode=True)
    name = _CONFIG
    if folder.taken([name]) and not folder.is_same_input(name, config.encode()):
        name = _CONFIG_BESIDE
        job.say(f"{folder.path / _CONFIG} is left as it is. This run's settings go to {name}.")
    (folder.staging / name).write_bytes(config.encode())
    if metrics:
        (folder.staging / _METRICS).write_text(json.dumps(metrics, indent=2) + "\n")
    for source, name in ((folder.log, _LOG), (folder.checkpoint, "checkpoint.ckpt")):
        if source.exists():
            shutil.copyfile(source, folder.staging / name)


def _published(folder: Path, in_memory: bool = False) -> Run:
    names = Record.read(folder).files
    files = {name: folder.absolute() / name for name in sorted(names) if (folder / name).is_file()}
    # Parquet sorts last, and so stands for a table that has both forms.
    tables = {path.stem: path for path in files.values() if path.suffix in (".csv", ".parquet")}
    return Run(
        config=yaml.safe_load(files.get(_CONFIG_BESIDE, folder / _CONFIG).read_bytes()),
        metrics=json.loads(files[_METRICS].read_bytes()) if _METRICS in files else {},
        folder=None if in_memory else folder,
        _tables={name: read_result(path) if in_memory else path for name, path in tables.items()},
    )


def _download(settings: Settings, say: Callable[[str], None]) -> Run:
    from torch_mbpp.io.download import DATASETS, cached_path, download

    name = settings["dataset"]
    cached_path(name)
    say(DATASETS[name].terms)
    path = download(name, settings["url"])
    say(f"Verified {path}")
    say(f"Use it by name: mbpp fit {name} --exogenous tweets --train 90 --horizon 30 --out runs/{name}")
    return Run(path)
