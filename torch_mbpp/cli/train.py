"""``mbpp train``, and ``mbpp forecast`` from what it saves."""

import json
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torch_mbpp.cli._network_tables import write_network_tables
from torch_mbpp.cli._summary import driver_line, reading_line, score_table
from torch_mbpp.cli.forecast import _options, _own_data
from torch_mbpp.cli.main import is_first_process, say
from torch_mbpp.cli.parsing import Settings, config_text
from torch_mbpp.config.network_options import SavedEncoderOptions, TrainOptions
from torch_mbpp.config.options import OutputOptions
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.io.active import is_active_file
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.model_file import write_model_file
from torch_mbpp.io.saved_network import from_content, to_content
from torch_mbpp.io.sources import locate, read
from torch_mbpp.networks.encoder_config import resolve_encoder
from torch_mbpp.reporting._page import write_forecast_page

_FINISHED = "The run in {} has already finished. Add --overwrite to run it again."


def run(settings: Settings) -> None:
    output, options, table = settings.group(OutputOptions), settings.group(TrainOptions), settings.group(TableOptions)
    if options.horizon < 1:
        raise InputError("A network learns by forecasting. Give --horizon, a number of intervals.")
    # Here, so that forecasting from a saved network does not wait for Lightning.
    from torch_mbpp.cli._network_training import train_network
    from torch_mbpp.cli._trainer import keep_logs
    from torch_mbpp.cli.fit import _with_full_paths

    path, folder = locate(settings["data"]), RunFolder(str(output.out), output.overwrite, output.resume)
    with folder if is_first_process() else nullcontext():
        if folder.finished:
            say(_FINISHED.format(folder.path))
            return
        panel = read(path, table)
        say(reading_line(panel))
        saved, options, splits, progress = train_network(panel, options, folder)
        if not is_first_process():
            return

        drivers = FutureDrivers(options.future_drivers)
        tables = write_network_tables(saved, panel, folder.staging, options.train, options.horizon, drivers, splits)
        metrics = {"data": panel.description, "training": progress, **tables}
        about: dict[str, Any] = {"data": str(path.resolve()), "table": _with_full_paths(table), "forecast": "model"}
        about |= {"train": options.train, "horizon": options.horizon, "fingerprint": fingerprint(panel)}
        content = {"run": about, "interval": _interval(panel), "series": panel.ids, "splits": splits.tolist()}
        write_model_file(to_content(saved, resolve_encoder(options.encoder)) | content, folder.staging)
        write_forecast_page(panel, options.train, folder.staging, metrics)
        keep_logs(folder)
        _publish(folder, metrics, config_text(path.resolve(), options, table))
    say(f"Trained for {progress['epochs']} epochs, and kept the weights of epoch {progress['best_epoch']}.")
    _summarise(metrics, folder)


def forecast_with_network(content: dict[str, Any], settings: Settings) -> None:
    """``mbpp forecast`` from the ``content`` of a network's model file."""
    source, output, about = Path(settings["run"]).expanduser(), settings.group(OutputOptions), content["run"]
    options, named = _options(settings, about), settings.group(SavedEncoderOptions)
    if options.forecast != "model":
        raise InputError("A network forecasts by the rule that it was trained through, model. Leave out --forecast.")
    saved, drivers = from_content(content, named.encoder), FutureDrivers(options.future_drivers, options.what_if)
    with RunFolder(str(output.out), output.overwrite, output.resume) as folder:
        if folder.finished:
            say(_FINISHED.format(folder.path))
            return
        path = locate(settings["data"]) if settings["data"] else _own_data(source, about)
        table = _table_options(about["table"], settings.group(TableOptions), path)
        panel = read(path, table)
        is_own = fingerprint(panel) == about["fingerprint"]
        if not (settings["data"] or is_own):
            raise InputError(f"{path} no longer reads as it did in training. To use it as it is now, give it as DATA.")
        say(reading_line(panel))
        _check_interval(content["interval"], _interval(panel))
        horizon = options.horizon or 0
        if horizon > saved.network.horizon:
            say(f"The network learnt to forecast {saved.network.horizon} intervals; later ones are extrapolated.")
        learnt = {name for name, split in zip(content["series"], content["splits"], strict=True) if split != "test"}
        if not is_own and (again := len(learnt.intersection(panel.ids))):
            say(f"{again:,} series have the id of one that the network learnt from, so their scores may flatter it.")

        splits = np.array(content["splits"] if is_own else ["new"] * len(panel), dtype=object)
        tables = write_network_tables(saved, panel, folder.staging, options.train, horizon, drivers, splits)
        metrics = {"data": panel.description, **tables}
        config = config_text(path.resolve(), options, named, table) + f"run: {json.dumps(str(source.resolve()))}\n"
        write_forecast_page(panel, options.train, folder.staging, metrics)
        _publish(folder, metrics, config)
    _summarise(metrics, folder)


def _table_options(saved: dict[str, Any], flags: TableOptions, path: Path) -> TableOptions:
    """As in training, except where a flag says otherwise. An ACTIVE file has no layout to describe."""
    if is_active_file(path):
        saved = {name: saved[name] for name in ("exogenous", "missing_drivers")}
    plain = asdict(TableOptions())
    return TableOptions(**(saved | {name: value for name, value in asdict(flags).items() if value != plain[name]}))


def _interval(panel: Panel) -> float | None:
    """The usual length of an interval in hours, if the data have dates."""
    if not isinstance(panel.timeline.unit, np.timedelta64) or panel.has_event_times:
        return None
    width = panel.batch([int(panel.lengths.argmax())]).edges.diff().median()
    return float(width) * float(panel.timeline.unit / np.timedelta64(1, "h"))


def _check_interval(trained: float | None, given: float | None) -> None:
    # Months differ in length by up to a tenth.
    if trained and given and abs(given / trained - 1) > 0.12:
        raise InputError(
            f"The network learnt from intervals of {trained:g} hours, but these last {given:g}. Add the counts up to "
            "the same intervals, or train a network on these."
        )


def _publish(folder: RunFolder, metrics: dict[str, Any], config: str) -> None:
    (folder.staging / "config.yaml").write_text(config, encoding="utf-8")
    (folder.staging / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
    folder.publish()


def _summarise(metrics: dict[str, Any], folder: RunFolder) -> None:
    intervals, splits = metrics["intervals"], metrics["splits"]
    say(driver_line(metrics))
    if metrics["future_drivers"]:
        say(f"Future drivers: {metrics['future_drivers']}.")
    if metrics["series_without_forecast"]:
        say(f"{metrics['series_without_forecast']:,} series have no count before the cut-off, and so no forecast.")
    say(f"Intervals are calibrated on {intervals['held_out_forecasts']:,} forecasts of validation series.")
    if splits.keys() & {"test", "new"}:
        say(f"Scores are of the {splits['test']:,} test series alone." if "test" in splits else "")
        say(score_table(metrics["scores"]))
    else:
        say("No series was set aside with --test, so nothing is scored.")
    if intervals["coverage_80"] is not None:
        say(f"The 80% intervals hold {intervals['coverage_80']:.0%} of those counts.")
    say(f"Results are in {folder.path}.")
