"""``mbpp forecast``."""

import importlib
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch_mbpp.cli._summary import forecast_lines, reading_line
from torch_mbpp.cli.main import say
from torch_mbpp.cli.parsing import Settings, config_text
from torch_mbpp.config.options import ForecastOptions, OutputOptions
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import Calibration, FutureDrivers
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.model_file import read_model_file
from torch_mbpp.io.saved_fit import restore_fit
from torch_mbpp.io.sources import locate, read
from torch_mbpp.reporting._page import write_forecast_page
from torch_mbpp.reporting.tables import write_forecasts


def run(settings: Settings) -> None:
    source, output = Path(settings["run"]).expanduser(), settings.group(OutputOptions)
    if source.resolve() == Path(str(output.out)).expanduser().resolve():
        raise InputError("--out is the folder of the saved model, which would be replaced. Choose another.")
    content = read_model_file(source)
    if content.get("kind") == "network":
        importlib.import_module("torch_mbpp.cli.train").forecast_with_network(content, settings)
        return
    saved = content["run"]
    options = _options(settings, saved)
    drivers = FutureDrivers(options.future_drivers, options.what_if)
    horizon, rule = options.horizon or 0, options.forecast or saved["forecast"]
    given = {k: v for k, v in asdict(settings.group(TableOptions)).items() if v != getattr(TableOptions(), k)}
    table = TableOptions(**(saved["table"] | given))
    with RunFolder(str(output.out), output.overwrite, output.resume) as folder:
        if folder.finished:
            say(f"The run in {folder.path} has already finished. Add --overwrite to run it again.")
            return
        path = locate(settings["data"]) if settings["data"] else _own_data(source, saved)
        panel = read(path, table)
        if not settings["data"] and fingerprint(panel) != saved["fingerprint"]:
            raise InputError(f"{path} no longer reads as it did for the fit. To use it as it is now, give it as DATA.")
        say(reading_line(panel))
        result = restore_fit(content, panel, options.train)
        if absent := len(set(content["series"]) - set(panel.ids)):
            say(f"{absent:,} fitted series are not in these data, and are not forecast.")
        if saved["calibration"] and (rule, drivers.rule) == (saved["forecast"], saved["future_drivers"]):
            calibration = Calibration.from_state_dict(saved["calibration"])
        else:
            say("The fit saved no intervals for this kind of forecast, so backtests on a sample calibrate them now.")
            calibration = result.calibration(horizon, rule, drivers=drivers)

        metrics = {"data": panel.description, "series": len(panel)}
        metrics |= write_forecasts(result, folder.staging, horizon, rule, drivers, calibration)
        (folder.staging / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
        config = config_text(path.resolve(), options, table) + f"run: {json.dumps(str(source.resolve()))}\n"
        (folder.staging / "config.yaml").write_text(config, encoding="utf-8")
        write_forecast_page(panel, result.train, folder.staging, metrics)
        folder.publish()
    say(forecast_lines(metrics))
    say(f"Results are in {folder.path}.")


def _options(settings: Settings, saved: dict[str, Any]) -> ForecastOptions:
    """What is not given is as in the fit, except that new data are used to their end."""
    options = settings.group(ForecastOptions)
    options = replace(
        options,
        train=saved["train"] if options.train is None and not settings["data"] else options.train,
        horizon=saved["horizon"] if options.horizon is None else options.horizon,
        forecast=options.forecast or saved["forecast"],
    )
    check_window(options.train, options.horizon or 0)
    if not options.horizon:
        raise InputError("There is no horizon to forecast. Give --horizon, a number of intervals.")
    return options


def _own_data(source: Path, saved: dict[str, Any]) -> Path:
    """Where the fit read them, or in the run folder, which may have moved with them."""
    path = Path(saved["data"])
    for candidate in (path, source / path.name):
        if candidate.is_file():
            return candidate
    raise InputError(f"The fit's data are no longer at {path}. Give the file as DATA.")
