"""The steps that commands share: read the data, choose the model, write the tables and the report."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch_mbpp.config.idle import idle_options
from torch_mbpp.config.options import ModelOptions, QuantileOptions
from torch_mbpp.config.recipes import build_for, resolve, resolve_rule, wants_blend
from torch_mbpp.config.table_options import SIDE_FILES, TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import ForecastRule
from torch_mbpp.inference.summary import describe_rows
from torch_mbpp.io.sources import as_panel, form_of, locate
from torch_mbpp.modulation.column import covariates_until
from torch_mbpp.reporting.outputs import Outputs
from torch_mbpp.reporting.predictors import Predictor
from torch_mbpp.reporting.summary import method_lines, model_line, reading_line, result_lines
from torch_mbpp.reporting.tables import write_tables
from torch_mbpp.workflows._job import Job, Outcome
from torch_mbpp.workflows._limits import check_forecast_size
from torch_mbpp.workflows._request import input_files


def read_data(job: Job) -> Panel:
    if isinstance(job.settings["data"], str):
        job.settle(data=locate(job.settings["data"]))
    job.folder.protect(input_files(job.settings).values())
    panel = as_panel(job.settings["data"], job.settings.group(TableOptions))
    job.say(reading_line(panel))
    check_forecast_size(len(panel), job.settings["horizon"])
    outputs_of(job, panel)
    return panel


def outputs_of(job: Job, panel: Panel) -> Outputs:
    return Outputs.of(job.settings.group(QuantileOptions), panel, job.settings["count"])


def warn_of_idle(job: Job, panel: Panel) -> None:
    job.idle |= idle_options(job.settings, panel, form_of(job.settings["data"]))


def choose_model(job: Job, panel: Panel) -> tuple[ModelOptions, Task, ForecastRule]:
    panel = covariates_until(panel, min(job.settings.given.get("origins") or [job.settings["train"]]))
    asked, horizon = job.settings.group(ModelOptions), job.settings["horizon"]
    rule = resolve_rule(job.settings["forecast"], asked, horizon, panel)
    model, reason = resolve(asked, panel, horizon)
    model = replace(model, blend="on" if wants_blend(asked, rule, horizon, panel) else "off")
    job.settle(**asdict(model) | {"blend": "on" if asked.blend == "on" else model.blend}, forecast=rule)
    warn_of_idle(job, panel)
    job.note(model_line(model, panel.scenario, len(panel.stream_names)), reason)
    return model, build_for(model, panel), rule


def for_later_forecasts(job: Job) -> dict[str, Any]:
    """What a model file says of its run. Paths are full, so that the files are found from any folder."""
    config = job.config()
    table = {name: config[name] for name in asdict(TableOptions())}
    table |= {name: str(Path(table[name]).expanduser().resolve()) for name in SIDE_FILES if table[name]}
    told = {name: config[name] for name in asdict(QuantileOptions())}
    return {
        "table": table,
        "outputs": told,
        **{name: config.get(name) for name in ("data", "train", "horizon", "future_drivers")},
    }


def write_results(job: Job, predictor: Predictor, result: object, **more: Any) -> Outcome:
    """``more`` are further metrics."""
    predictor.outputs = outputs_of(job, predictor.panel)
    metrics = {"data": predictor.panel.description, **more, **write_tables(predictor, job.folder.staging)}
    if job.keeps_files:
        # Here, so that a run without a folder does not wait for Matplotlib.
        from torch_mbpp.reporting.page import write_page

        write_page(predictor, job.folder.staging, metrics)
    estimates = [] if predictor.fit is None else describe_rows(predictor.fit)
    lines = result_lines(metrics, job.folder.staging, predictor.remarks(), estimates)
    return Outcome(result, metrics, lines, method_lines(metrics, has_warned=job.settings.command == "fit"))
