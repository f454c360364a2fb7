"""The numbers behind the pictures of one series. Nothing here touches the other series of a fit."""

import copy
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp._core.terms import total_masses
from torch_mbpp.data import Batch, Panel
from torch_mbpp.errors import DataWarning, InputError
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference import FitResult
from torch_mbpp.reporting._frames import observed_and_fitted

#: The quantiles at the edges of every band.
BAND = (0.1, 0.9)


@dataclass(frozen=True)
class Counts:
    """A stretch of one series. All but ``times`` are NaN where unknown; ``low`` and ``high`` bound the band."""

    times: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Trace:
    """A series' training window.

    Attributes:
        counts: Event times are counted into equal intervals.
        outside: The events from outside in each interval.
        excited: The expected number of the others.
        edges: In model time.
    """

    counts: Counts
    outside: np.ndarray
    excited: np.ndarray
    edges: np.ndarray


@dataclass(frozen=True)
class KernelCurve:
    """The kernel over the delays that matter, with the median delay; that is infinite if it outlasts the data."""

    delays: np.ndarray
    density: np.ndarray
    median: float
    logarithmic: bool


def position_of(result: FitResult, series: int | str) -> int:
    if not isinstance(result, FitResult):
        raise InputError(f"result must be what fit returns, not {type(result).__name__}.")
    ids = result.data.ids
    if isinstance(series, str):
        if series not in ids:
            raise InputError(f"There is no series {series!r}. Give a position, or an id such as {ids[0]!r}.")
        return ids.index(series)
    if not isinstance(series, int | np.integer) or not -len(ids) <= series < len(ids):
        raise InputError(f"series must be an id as text, or a position from 0 to {len(ids) - 1}, not {series!r}.")
    return int(series) % len(ids)


def is_fitted(result: FitResult, position: int) -> bool:
    return bool(result.solution.status[result.rows[position]] < NO_DATA)


def narrowed(result: FitResult, positions: Any) -> FitResult:
    """The same fit, with methods such as ``fitted`` and ``forecast`` limited to some of the series."""
    part = copy.copy(result)
    part.data, part.rows = result.data.select(positions), result.rows[torch.as_tensor(positions)]
    return part


def training_batch(result: FitResult, positions: Any) -> tuple[Task, Batch]:
    batch = result.data.batch(positions, train=result.train).to(result.model.device)
    return result.task.take(result.rows[batch.rows]), batch


def path_of(result: FitResult, position: int) -> pd.DataFrame:
    table = result.trajectory()
    return table[table["id"] == result.data.ids[position]]


@torch.no_grad()
def trace(result: FitResult, position: int, band: bool = False) -> Trace:
    task, batch = training_batch(result, [position])
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit has given them.
        shown, fitted = observed_and_fitted(task, batch)
    if not is_fitted(result, position):
        fitted = torch.full_like(fitted, math.nan)
    grid = shown.grid
    terms = [term for term in task.model.on(shown).source_terms(grid) if not term.inherited]
    outside = total_masses(terms, grid)[:, grid.lead :].expand_as(fitted)
    if not task.loss.endogenous:
        outside = torch.minimum(outside, fitted)
    unexplained = total_masses([term for term in terms if term.in_counts], grid)[:, grid.lead :]
    excited = (fitted - unexplained).clamp_min(0) if task.loss.endogenous else fitted - outside
    if task.model.needs_filter:
        # Reports are not events, and a drift is in no source.
        path = path_of(result, position)
        outside, excited = (torch.tensor(path[name].to_numpy())[None] for name in ("background", "offspring"))
    banded = band and batch.events is None and is_fitted(result, position)
    low, high = _band(task, batch) if banded else [torch.full_like(fitted, math.nan)] * 2

    length, edges = int(shown.lengths[0]), shown.edges.cpu().numpy()
    observed = torch.where(shown.mask, shown.counts, math.nan)
    parts = [part[0, :length].cpu().numpy() for part in (observed, fitted, low, high, outside, excited)]
    times = result.data.timeline.stamps(np.array([position]), edges)[0, :length]
    return Trace(Counts(times, *parts[:4]), parts[4], parts[5], edges[0, : length + 1])


def observed_trace(panel: Panel, position: int, train: int | None) -> Trace:
    """The counts alone, for a page without fitted values."""
    batch = panel.batch([position], train=train)
    edges = batch.edges.numpy()[:, : int(batch.lengths[0]) + 1]
    observed = torch.where(batch.mask, batch.counts, math.nan)[0, : edges.shape[1] - 1].numpy()
    times, unknown = panel.timeline.stamps(np.array([position]), edges)[0], observed * math.nan
    return Trace(Counts(times, observed, unknown, unknown, unknown), unknown, unknown, edges[0])


@torch.no_grad()
def kernel_curve(result: FitResult, position: int) -> KernelCurve:
    task, batch = training_batch(result, [position])
    kernel, end = task.model.kernel, float(batch.edges[0, int(batch.lengths[0])])

    def at(function: Any, delays: np.ndarray) -> np.ndarray:
        return function(delays).reshape(-1).cpu().numpy()

    if task.model.is_discrete:
        delays = np.arange(1.0, min(max(end, 2), 1000) + 1)
        mass = at(kernel.density, delays).cumsum()
    else:
        delays = np.geomspace(1e-10 * end, end, 400)
        mass = at(kernel.integral, delays)
    total = float(task.model.branching_ratio.reshape(-1)[0])
    if not mass[-1] > 0:
        return KernelCurve(np.array([0, end]), np.zeros(2), math.nan, False)
    early, middle, late = np.interp(np.array([0.02, 0.5, 0.98]) * mass[-1], mass, delays)
    median = float(np.interp(total / 2, mass, delays, right=math.inf))
    logarithmic = bool(late > 30 * middle)
    if task.model.is_discrete:
        delays = delays[: max(int(late) + 1, 5)]
    else:
        delays = np.geomspace(early, late, 120) if logarithmic else np.linspace(1e-4 * late, late, 120)
    return KernelCurve(delays, at(kernel.density, delays), median, logarithmic)


def _band(task: Task, batch: Batch) -> list[Tensor]:
    """Quantiles of each count as the loss sees it, by bisection."""
    predicted = task.loss.predict(task.model, batch)
    predicted = predicted.on(predicted.variance < 1e30)
    mean, variance = predicted.mean.expand(len(BAND), -1), predicted.variance
    levels = mean.new_tensor(BAND)[:, None]
    # By Cantelli's inequality the band lies within three standard deviations.
    low, high = (mean - 3 * variance.sqrt()).floor().clamp_min(0), (mean + 3 * variance.sqrt()).ceil()
    for _ in range(10):
        middle = ((low + high) / 2).floor()
        enough = predicted.below(middle + 1) >= levels
        low, high = torch.where(enough, low, middle + 1), torch.where(enough, middle, high)
    return list(high.split(1))
