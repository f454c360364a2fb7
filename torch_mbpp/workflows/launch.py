"""The one way through a run: check the folder, do the command's work, record it, publish it."""

import importlib
import json
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from torch_mbpp.config.options import OutputOptions
from torch_mbpp.config.settings import Settings
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.io.folder import RESULTS, RunFolder
from torch_mbpp.workflows._job import Job
from torch_mbpp.workflows.run import Run, read_result

_CONFIG, _METRICS, _LOG = "config.yaml", "metrics.json", "log.csv"


def is_first_process() -> bool:
    """In a distributed run, the one process that talks and writes."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def launch(settings: Settings, listener: Callable[[str], None] | None = None) -> Run:
    """Run ``settings.command``, whose ``work`` is in the module of that name. ``listener`` hears each line."""
    settings.require_positionals()
    lines = []

    def say(text: str) -> None:
        if text:
            lines.append(text)
            if listener:
                listener(text)

    run = _download(settings, say) if settings.command == "download" else _in_folder(settings, say)
    return replace(run, summary="\n".join(lines))


def _in_folder(settings: Settings, say: Callable[[str], None]) -> Run:
    """The folder is checked before the data are read, and the data before anything is fitted."""
    output = settings.group(OutputOptions)
    _check_output(settings, output)
    with ExitStack() as stack:
        folder = RunFolder(output.out or stack.enter_context(TemporaryDirectory()), output.overwrite, output.resume)
        # Only a Trainer shares its work among processes.
        if is_first_process() or settings.command not in ("fit", "train", "demo"):
            stack.enter_context(folder)
        if folder.finished:
            say(f"The run in {folder.path} has already finished. Add --overwrite to run it again.")
            return _published(folder.path, RESULTS)
        job = Job(settings, folder, say)
        outcome = importlib.import_module(f"torch_mbpp.workflows._{settings.command}").work(job)
        if outcome is None:
            return Run()
        _record(job, outcome.metrics)
        names = [entry.name for entry in folder.staging.iterdir()]
        folder.publish()
        run = _published(folder.path, names, in_memory=not output.out)
    for line in outcome.lines:
        say(line)
    say(f"Results are in {folder.path}." if output.out else "")
    return replace(run, result=outcome.result)


def _check_output(settings: Settings, output: OutputOptions) -> None:
    if not output.out:
        for name in (name for name in ("overwrite", "resume") if settings[name]):
            warn_of_no_effect(name, "there is no folder. Give out")
    elif "run" in settings.given and len({Path(settings[key]).expanduser().resolve() for key in ("run", "out")}) == 1:
        raise InputError("--out is the folder of the saved model, which would be replaced. Choose another.")


def _record(job: Job, metrics: dict[str, object]) -> None:
    folder = job.folder
    config = yaml.safe_dump(job.config(), sort_keys=False, allow_unicode=True)
    (folder.staging / _CONFIG).write_text(config, encoding="utf-8")
    if metrics:
        (folder.staging / _METRICS).write_text(json.dumps(metrics, indent=2) + "\n")
    for source, name in ((folder.work / "log" / "metrics.csv", _LOG), (folder.checkpoint, "checkpoint.ckpt")):
        if source.exists():
            shutil.copyfile(source, folder.staging / name)


def _published(folder: Path, names: Iterable[str], in_memory: bool = False) -> Run:
    files = {name: folder.absolute() / name for name in sorted(names) if (folder / name).is_file()}
    # Parquet sorts last, and so stands for a table that has both forms.
    tables = {path.stem: path for path in files.values() if path.suffix in (".csv", ".parquet")}
    return Run(
        config=yaml.safe_load(files[_CONFIG].read_bytes()),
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
