"""The methods that a backtest compares, each as a function of a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.fitting.setup import default_model
from torch_mbpp.forecasting import (
    Calibration,
    ForecastRule,
    FutureDrivers,
    SamplePaths,
    last_week,
    last_week_median,
    seasonal_naive,
)
from torch_mbpp.forecasting.paths import Sampler
from torch_mbpp.forecasting.predictive import Calibrated, Predictive
from torch_mbpp.inference._held_out import Forecaster, HeldOut
from torch_mbpp.inference.estimation import fit
from torch_mbpp.inference.predictions import predicted_future, without_unfitted
from torch_mbpp.inference.regions import RegionsResult
from torch_mbpp.inference.result import FitResult
from torch_mbpp.kernels import PowerLawKernel
from torch_mbpp.losses import EndogenousSSELoss, SSELoss
from torch_mbpp.processes import MBPP

#: From a batch with a horizon to its forecast and that forecast's distribution, on the CPU.
Method = Callable[[Batch], tuple[Tensor, Predictive]]
#: The number of sample paths, and their seed.
Draws = tuple[int, int]


def of_fit(result: FitResult, horizon: int, rule: ForecastRule, drivers: FutureDrivers, draws: Draws) -> Method:
    if rule == "paths":
        return partial(_sampled, result.sampler(horizon, drivers), draws)

    def forecaster(batch: Batch) -> Tensor:
        batch = batch.to(result.model.device)
        rows = result.rows[batch.rows]
        return without_unfitted(
            predicted_future(result.task.take(rows), batch, rule), result.solution.status[rows], batch
        )

    return _calibrated(forecaster, result.calibration(horizon, rule, drivers=drivers), draws)


def of_regions(result: RegionsResult, horizon: int, drivers: FutureDrivers, draws: Draws) -> Method:
    expected = result.forecast(horizon, drivers=drivers)
    paths = result.paths(horizon, draws[0], seed=draws[1], drivers=drivers).transpose(0, 1)
    return lambda batch: (expected[batch.rows], SamplePaths(paths[batch.rows]))


def of_baseline(name: str, held_out: HeldOut, season: int, draws: Draws) -> Method:
    simple = _simple(name, held_out, season)
    return _calibrated(simple, held_out.calibrate(simple), draws)


def fit_hip(panel: Panel, origin: int, fitting: dict[str, Any]) -> FitResult:
    model = MBPP(PowerLawKernel(), default_model(PowerLawKernel(), panel).exogenous, "hip")
    return fit(model, panel, EndogenousSSELoss() if panel.separable else SSELoss(), train=origin, **fitting)


def _sampled(sampler: Sampler, draws: Draws, batch: Batch) -> tuple[Tensor, Predictive]:
    paths = SamplePaths(sampler(batch, *draws).cpu())
    return paths.forecast(), paths


def _calibrated(forecaster: Forecaster, calibration: Calibration, draws: Draws) -> Method:
    def method(batch: Batch) -> tuple[Tensor, Predictive]:
        predicted = forecaster(batch).cpu()
        return predicted, Calibrated(calibration, predicted, batch, draws)

    return method


def _simple(name: str, held_out: HeldOut, season: int) -> Forecaster:
    if name != "scaled_median":
        return last_week if name == "last_week" else partial(seasonal_naive, season=season)
    pairs = [(seen.nansum(1), (made * ~seen.isnan()).sum(1)) for made, seen, _ in held_out.forecasts(last_week_median)]
    ratios = torch.cat([torch.ones(1), *(seen / made for seen, made in pairs)])
    factor = ratios[ratios.isfinite()].median()
    return lambda batch: factor * last_week_median(batch)
