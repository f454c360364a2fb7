"""The factors of a modulated model as paths, with each drift drawn."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.observed import in_equal_steps
from torch_mbpp._core.sources import Counts, locate, pick
from torch_mbpp._core.tensors import constant
from torch_mbpp.modulation import Drift, Modulation
from torch_mbpp.modulation.base import cut_at
from torch_mbpp.modulation.column import Column
from torch_mbpp.modulation.drift import drift_in
from torch_mbpp.modulation.population import refuse_recent_depletion
from torch_mbpp.processes import Process
from torch_mbpp.simulation._draws import Draws, host


class Factors(NamedTuple):
    """The factors ``(series, cells)`` between ``edges`` ``(series, cells + 1)``. Depletion is not in them."""

    edges: Tensor
    branching: Tensor
    background: Tensor


class _Path(Modulation):
    """A factor's logarithm, and its fall for each event, on cells of their own."""

    def __init__(self, edges: Tensor, logs: Tensor, falls: Tensor | None) -> None:
        super().__init__()
        self.edges, self.logs, self.falls = edges, logs, falls
        self.to(edges.device)

    def log_factor(self, grid: Grid) -> Tensor:
        return self._on(self.logs, grid)

    def fall_per_event(self, grid: Grid) -> Tensor | None:
        return None if self.falls is None else self._on(self.falls, grid)

    def jumps(self, window: Grid) -> list[Tensor]:
        return [self.edges]

    def _on(self, values: Tensor, grid: Grid) -> Tensor:
        middles = (grid.edges[:, :-1] + grid.edges[:, 1:]) / 2
        return pick(values, locate(self.edges, middles).clamp(0, values.shape[1] - 1))


def with_timed_columns(model: Process, ends: Tensor) -> Process:
    """A view whose covariates, given as so many values, hold for equal parts of each window."""
    timed = {}
    for part in model.parametrised_parts():
        if isinstance(part, Column) and isinstance(seen := part.observation(), Counts):
            timed[part.name] = in_equal_steps(seen.counts, ends, f"covariate {part.name!r}")
    return model.given(drivers=timed, validate=False)


def draw_factors(model: Process, window: Grid, series: int, draws: Draws) -> Factors | None:
    parts = model.branching, model.background
    if parts == (None, None):
        return None
    refuse_recent_depletion(model.branching, "a simulation of event times")
    times = cut_at(window, [jumps for part in parts if part is not None for jumps in part.jumps(window)]).edges
    kept = (times.diff() > 0).any(0)
    cells = Grid(torch.cat([times[:, :1], times[:, 1:][:, kept]], dim=1), 0, False, None)
    logs = [torch.zeros_like(cells.widths) if part is None else part.log_factor(cells) for part in parts]
    for k, part in enumerate(parts):
        if (drift := drift_in(part)) is not None:
            logs[k] = logs[k] + _walk(drift, cells, series, draws)
    return Factors(*(part.expand(series, -1) for part in (cells.edges, logs[0].exp(), logs[1].exp())))


def along(model: Process, factors: Factors) -> Process:
    """A view that follows the drawn paths."""
    view, cells = model.given(validate=False), Grid(factors.edges, 0, False, None)
    if model.branching is not None:
        view.branching = _Path(cells.edges, factors.branching.log(), model.branching.fall_per_event(cells))
    if model.background is not None:
        view.background = _Path(cells.edges, factors.background.log(), None)
    view.reporting = None
    return view


def outside_after(model: Process, factors: Factors | None, window: Grid, start: float) -> tuple[Process, Grid]:
    """A view that has no background before ``start``, and the cells on which its factor is constant."""
    times = [window.end.new_full((1, 1), start), *([] if factors is None else [factors.edges])]
    view, cells = model.given(validate=False), cut_at(window, times)
    logs = (cells.edges[:, 1:] > start).to(cells.edges).log()
    if factors is not None:
        logs = logs + _Path(factors.edges, factors.background.log(), None).log_factor(cells)
    view.background = _Path(cells.edges, logs, None)
    return view, cells


def _walk(drift: Drift, cells: Grid, series: int, draws: Draws) -> Tensor:
    """The filter's own model, with a step at each unit of time."""
    steps = drift.jumps(cells)[0]
    moves, gains, start = (host(part) for part in drift.dynamics(steps.new_ones(1, 1)))

    def shocks(variances: np.ndarray) -> np.ndarray:
        drawn = draws.generator.normal(size=(variances.shape[1], series)).T
        if drift.shared:
            drawn[:, 2] = drawn[0, 2]
        drawn = drawn * variances**0.5
        drawn[:, 0] += drawn[:, 2:].sum(1)
        return drawn

    state, levels = shocks(start), []
    for _ in range(steps.shape[1] - 1):
        state = (moves[:, 0] @ state[..., None])[..., 0] + shocks(gains[:, 0])
        levels.append(state[:, 0])
    return _Path(steps, constant(np.stack(levels, axis=1), steps), None).log_factor(cells)
