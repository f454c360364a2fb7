"""``mbpp fit``."""

import json
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch_mbpp.cli._summary import driver_line, forecast_lines, model_line, reading_line
from torch_mbpp.cli._trainer import CheckpointEveryBatch, checkpoint_to_resume, keep_logs, make_trainer, quiet_lightning
from torch_mbpp.cli.main import is_first_process, say
from torch_mbpp.cli.parsing import Settings, config_text
from torch_mbpp.config.options import FitOptions, ModelOptions, OutputOptions
from torch_mbpp.config.recipes import build, resolve, resolve_rule
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import ForecastRule, FutureDrivers
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.estimation import fit
from torch_mbpp.inference.summary import describe_rows
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.saved_fit import save_fit
from torch_mbpp.io.sources import locate, read
from torch_mbpp.reporting._page import write_page
from torch_mbpp.reporting.tables import write_tables
from torch_mbpp.training import MBPPDataModule, MBPPModule


def run(settings: Settings) -> None:
    table, path = settings.group(TableOptions), locate(settings["data"])
    model, fitting = settings.group(ModelOptions), settings.group(FitOptions)
    fit_into(settings.group(OutputOptions), lambda _: read(path, table), path, table, model, fitting)


def fit_into(
    output: OutputOptions,
    load: Callable[[RunFolder], Panel],
    path: Path,
    table: TableOptions,
    model: ModelOptions,
    fitting: FitOptions,
) -> None:
    """The folder is checked before the data are read, and the data before anything is fitted."""
    folder = RunFolder(str(output.out), output.overwrite, output.resume)
    with folder if is_first_process() else nullcontext():
        if folder.finished:
            say(f"The run in {folder.path} has already finished. Add --overwrite to run it again.")
            return
        panel = load(folder)
        say(reading_line(panel))
        rule = resolve_rule(fitting.forecast, model, fitting.horizon)
        drivers = FutureDrivers(fitting.future_drivers, fitting.what_if)
        fitting = replace(fitting, forecast=rule)
        model, reason = resolve(model, panel, fitting.horizon)
        if fitting.horizon and panel.has_event_times:
            raise InputError("Forecasts are of counts. Add --interval to count the events, or leave out --horizon.")
        _check_what_if(drivers, panel, fitting)
        say(reason)
        say(model_line(model, panel.scenario))
        result = _fit(panel, model, fitting, rule, folder)
        if not is_first_process():
            return

        metrics = {"data": panel.description, **write_tables(result, folder.staging, fitting.horizon, rule, drivers)}
        calibration = result.calibration(fitting.horizon, rule, drivers=drivers) if fitting.horizon else None
        saved = {name: getattr(fitting, name) for name in ("horizon", "forecast", "future_drivers")}
        saved |= {"data": str(path.resolve()), "table": _with_full_paths(table)}
        save_fit(result, model, folder.staging, saved | {"calibration": calibration and calibration.state_dict()})
        config = config_text(path.resolve(), model, fitting, table)
        (folder.staging / "config.yaml").write_text(config, encoding="utf-8")
        (folder.staging / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
        write_page(result, folder.staging, metrics)
        keep_logs(folder)
        folder.publish()
    say("\n".join(describe_rows(result)))
    say(forecast_lines(metrics) if fitting.horizon else driver_line(metrics))
    say(f"Results are in {folder.path}.")


def _check_what_if(drivers: FutureDrivers, panel: Panel, fitting: FitOptions) -> None:
    if not drivers.extra:
        return
    if not fitting.horizon:
        raise InputError("A what-if changes a forecast, but there is none. Add --horizon.")
    drivers.batch(panel, [panel.lengths.argmin(), panel.lengths.argmax()], train=fitting.train, horizon=fitting.horizon)


def _with_full_paths(table: TableOptions) -> dict[str, Any]:
    """So that a later forecast finds the side files from any folder."""
    files = {name: getattr(table, name) for name in ("immigrant_times", "immigrant_counts", "exogenous_times")}
    return asdict(table) | {name: str(Path(file).expanduser().resolve()) for name, file in files.items() if file}


def _fit(panel: Panel, model: ModelOptions, fitting: FitOptions, rule: ForecastRule, folder: RunFolder) -> FitResult:
    task = build(model, panel.driver_names, panel.separable)
    optimiser = {name: getattr(fitting, name) for name in ("starts", "seed", "max_iterations", "tolerance")}
    if fitting.joint:
        if fitting.trainer:
            raise InputError("A joint fit is a single step, so it takes no trainer settings. Leave them out.")
        return fit(task.model, panel, task.loss, train=fitting.train, joint=True, **optimiser)
    data = MBPPDataModule(panel, fitting.train, fitting.horizon, fitting.batch_size)
    module = MBPPModule(task.model, task.loss, forecast=rule, **optimiser)
    resume_from = checkpoint_to_resume(folder)
    with quiet_lightning():
        # The module stops the run once every series is fitted.
        trainer = make_trainer(folder, fitting.trainer, CheckpointEveryBatch(folder), max_epochs=-1)
        trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
    return module.result()
