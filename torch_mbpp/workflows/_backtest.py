"""The work of ``backtest``."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

from torch_mbpp.config.options import BacktestOptions, ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.alignment import on_one_clock
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.forecasting.baselines import WEEK
from torch_mbpp.forecasting.blend import Blend
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.backtesting import BASELINES, Watcher, backtest, has_unit_intervals
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.losses import Objective
from torch_mbpp.modulation.column import covariates_until
from torch_mbpp.processes import Process
from torch_mbpp.processes.regions import Regions
from torch_mbpp.reporting.hub import write_hub
from torch_mbpp.reporting.outputs import ForecastFiles
from torch_mbpp.reporting.summary import backtest_table
from torch_mbpp.workflows._job import Job, Outcome
from torch_mbpp.workflows._regions import choose_regions
from torch_mbpp.workflows._steps import choose_model, outputs_of, read_data

_DEFAULT_ORIGINS = 3


def work(job: Job) -> Outcome:
    options = job.settings.group(BacktestOptions)
    for name, value in (("horizon", options.horizon), ("train", options.train), ("step", options.step)):
        if value is not None and value < 1:
            raise InputError(f"A backtest needs --{name} to be a number of intervals, at least 1.")
    panel = read_data(job)
    if panel.has_event_times:
        raise InputError("Backtests are of counts. Add --interval to count the events.")
    panel = on_one_clock(panel) if job.settings["neighbours"] else panel
    origins, baselines = _origins(options, panel), _baselines(options, panel, job)
    job.settle(origins=origins, train=None, step=None, baselines=baselines)
    process, loss = _choose(job, panel, origins[0])
    model, rule = job.settings.group(ModelOptions), job.settings["forecast"]
    drivers = FutureDrivers(options.future_drivers)
    job.say(f"Forecasting {options.horizon} intervals by the rule {rule}, after {', '.join(map(str, origins))}.")
    job.note(f"Future drivers: {words}." if (words := drivers.in_words(panel)) else "")

    blends: list[Blend] = []

    def prepare(fitted: FitResult) -> FitResult:
        fitted = fitted.blended(options.horizon, drivers=drivers) if model.blend == "on" else fitted
        if fitted.blend:
            blends.append(fitted.blend)
            job.note(f"After {fitted.train}: {fitted.blend}")
        return fitted

    with _keeping_forecasts(job, panel) as watch:
        result = backtest(
            process,
            panel,
            loss,
            origins=origins,
            horizon=options.horizon,
            rule=rule,
            drivers=drivers,
            baselines=baselines,
            season=model.season or WEEK,
            starts=options.starts,
            seed=options.seed,
            joint=options.joint,
            max_iterations=options.max_iterations,
            tolerance=options.tolerance,
            paths=options.paths,
            prepare=prepare,
            watch=watch,
        )
    with TableWriter(job.folder.staging / "backtest") as writer:
        writer.write(result.scores)
    metrics = {
        "data": panel.description,
        "series": len(panel),
        "future_drivers": drivers.in_words(panel),
        "scores": json.loads(result.summary().to_json(orient="index")),
        "by_origin": json.loads(result.summary(by_origin=True).reset_index().to_json(orient="records")),
    }
    if blends:
        metrics["blends"] = [{"origin": origin, **asdict(own)} for origin, own in zip(origins, blends, strict=True)]
    short = int((panel.lengths <= min(origins)).sum())
    unscored = f"{short:,} series end before the first origin, and are not scored." if short else ""
    return Outcome(result, metrics, [unscored, backtest_table(result.summary())])


def _choose(job: Job, panel: Panel, first_origin: int) -> tuple[Process | Regions, Objective | None]:
    if job.settings["neighbours"]:
        return choose_regions(job, covariates_until(panel, first_origin)), None
    task = choose_model(job, panel)[1]
    return task.model, task.loss


@contextmanager
def _keeping_forecasts(job: Job, panel: Panel) -> Iterator[Watcher]:
    """With levels or a threshold, the model's forecasts from every origin are written too."""
    if not job.settings["levels"] and job.settings["threshold"] is None:
        yield lambda *_: None
        return
    outputs = outputs_of(job, panel)
    with ForecastFiles(job.folder.staging, outputs) as files:
        yield lambda batch, point, spread: files.write(panel, batch, point, spread, {"origin": int(batch.lengths[0])})
    write_hub(job.folder.staging, outputs.hub_target)


def _origins(options: BacktestOptions, panel: Panel) -> list[int]:
    if options.origins:
        if options.train or options.step:
            raise InputError("--origins lists the origins, so leave out --train and --step.")
        return sorted(set(options.origins))
    step, last = options.step or options.horizon, int(panel.lengths.max()) - options.horizon
    if options.train:
        origins = list(range(options.train, last + 1, step))
    else:
        origins = sorted(range(last, WEEK - 1, -step)[:_DEFAULT_ORIGINS])
    if not origins:
        raise InputError(
            f"The longest series has {panel.lengths.max()} intervals, too few to train on {options.train or WEEK} and "
            f"score {options.horizon}. Lower --horizon or --train."
        )
    return origins


def _baselines(options: BacktestOptions, panel: Panel, job: Job) -> list[str]:
    if options.baselines:
        return list(dict.fromkeys(options.baselines))
    if has_unit_intervals(panel):
        return list(BASELINES)
    job.say("HIP is left out: it needs intervals of width 1.")
    return [name for name in BASELINES if name != "hip"]
