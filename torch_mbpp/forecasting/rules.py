"""Continuing a fitted model past the observed counts."""

from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import pick
from torch_mbpp._core.tensors import common_rows
from torch_mbpp._core.terms import scored_masses, total_masses
from torch_mbpp.compensators import LowerBoundCompensator
from torch_mbpp.compensators.recursion import RecursiveCompensator
from torch_mbpp.data.batch import Batch, Future
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting._robust import robust
from torch_mbpp.forecasting.continuation import continued
from torch_mbpp.forecasting.future_drivers import FutureDrivers, per_interval
from torch_mbpp.forecasting.paths import SamplePaths, default_paths
from torch_mbpp.parameters.module import series_sizes
from torch_mbpp.processes import MBPP, Process
from torch_mbpp.processes.filter import Filter

ForecastRule = Literal["model", "robust", "paper", "paths"]


def fitted_counts(model: Process, batch: Batch, endogenous: bool = False) -> Tensor:
    """The model's expected counts over a batch's training window, ``(series, intervals)``, and 0 on padding."""
    require_counts(model, batch)
    grid = batch.grid.to(model.device, model.dtype)
    model = model.on(batch)
    common_rows(**series_sizes(model), **{"the batch": len(batch)})
    if model.needs_filter:
        mean = model.predict(batch.to(model.device, model.dtype), endogenous).mean
        mean = torch.nn.functional.pad(mean, (grid.lead, 0))
    else:
        mean = model.expected(grid, endogenous)
    return grid.without_padding(mean)[:, grid.lead :].expand(len(batch), -1)


def forecast(
    model: Process,
    batch: Batch,
    rule: ForecastRule = "model",
    endogenous: bool = False,
    *,
    dispersion: Tensor | float = 0.0,
) -> Tensor:
    """Expected counts over a batch's horizon, ``(series, horizon)``, with gradients.

    Where a training count is missing, the fitted one stands in for it.

    Args:
        model: With its per-series parameters lined up with the batch.
        batch: Made with a ``horizon``.
        rule: ``"model"`` continues the fitted compensator, and adds the descendants of each interval's surplus of
            observed over fitted events. ``"paper"`` is the paper's rule, which moves every event to the end of its
            interval. A HIP model always continues by its own recursion. ``"robust"`` is for real data, which the model
            fits only roughly: it caps ``"model"`` against explosion and moves it towards the latest counts, to give a
            typical count rather than the mean. ``"paths"`` is :meth:`SamplePaths.forecast` of sample paths at these
            parameters, and has no gradients.
        endogenous: The counts, and so the forecasts, are offspring alone.
        dispersion: That of the conditional loss. It matters only to paths, a drift and noisy reports.
    """
    check_rule(rule)
    require_counts(model, batch)
    batch = batch.to(model.device, model.dtype)
    future = batch.ahead
    if rule == "paths":
        run = Filter(model, batch, endogenous, dispersion)
        return SamplePaths(continued(run, default_paths(*future.steps.shape), 0)).forecast().to(batch.counts)
    if model.needs_filter:
        if rule != "model":
            raise InputError(f"The rule {rule!r} knows no moving branching ratio, drift or reporting. Use 'paths'.")
        whole = model.predict(batch.through_horizon(), endogenous, conditional=True, dispersion=dispersion)
        return whole.mean.gather(1, future.steps)
    model = model.given(drivers=future.drivers | batch.past, validate=False)
    method = model.compensator
    common_rows(**series_sizes(method), **{"the batch": len(batch)})

    grid, past = future.grid, batch.grid
    mean = model.expected(grid, endogenous).expand(len(batch), -1)
    observed = torch.nn.functional.pad(batch.mask, (past.lead, 0))
    counts = torch.nn.functional.pad(batch.counts, (past.lead, 0))
    fitted = mean[:, : past.size]
    if rule == "paper" and not method.is_discrete:
        return _paper(model, past.without_padding(torch.where(observed, counts, fitted)), past, future, endogenous)

    edges = _shared_if_equal(future.edges)
    start = edges[:, :1]
    correction = method.carry_over(torch.where(observed, counts - fitted, 0), past.edges, Grid.of(edges - start), start)
    expected = (pick(mean, future.steps + grid.lead) + correction).clamp_min(0)
    if rule != "robust":
        return expected
    outside = total_masses(model.source_terms(grid), grid)[:, grid.lead :].expand(len(batch), -1)
    read = model.exogenous.drivers_read()
    drivers = [per_interval(driver, grid, len(batch)) for name, driver in future.drivers.items() if name in read]
    return robust(expected, fitted[:, past.lead :], batch, outside, drivers)


def check_forecast(horizon: int, rule: str, drivers: FutureDrivers) -> None:
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError(f"horizon must be a whole number of intervals, at least 1, but got {horizon!r}.")
    if not isinstance(drivers, FutureDrivers):
        raise InputError(f"drivers must be a FutureDrivers, such as FutureDrivers('recent_mean'), not {drivers!r}.")
    check_rule(rule)


def check_rule(rule: str) -> None:
    if rule not in get_args(ForecastRule):
        raise InputError(f"The forecast rule must be one of {list(get_args(ForecastRule))}, not {rule!r}.")


def require_counts(model: Process, batch: Batch) -> None:
    if batch.events is not None or not isinstance(model, MBPP):
        raise InputError("Fitted counts and forecasts need an MBPP and counts. Count the events into intervals first.")


def _paper(model: Process, history: Tensor, past: Grid, future: Future, endogenous: bool) -> Tensor:
    grid = future.grid
    terms = model.source_terms(grid)
    outside = total_masses(terms, grid)
    unscored = outside - scored_masses(terms, grid, endogenous)
    history = history + past.without_padding(unscored[:, : past.size])
    outside, unscored = (pick(part, future.steps + grid.lead) for part in (outside, unscored))
    recursion: RecursiveCompensator = LowerBoundCompensator(model.kernel, model.exogenous)
    events = recursion.run_on(history, past.edges, outside, _shared_if_equal(future.edges))
    return (events - unscored).clamp_min(0)


def _shared_if_equal(edges: Tensor) -> Tensor:
    return edges[:1] if bool((edges == edges[:1]).all()) else edges
