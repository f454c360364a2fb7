"""A model and a batch as one state-space system.

The state holds the kernel's states, the interval's count of events, the earlier counts that reports still draw on,
and the states of each drift. With several streams, each count is a run of one for each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.checks import has_values, is_transformed
from torch_mbpp._core.fused.limits import FLOOR
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Source
from torch_mbpp._core.terms import Term, merge_counts, total_masses
from torch_mbpp.data import Batch
from torch_mbpp.data.common import evidence_in
from torch_mbpp.kernels import Kernel, LagKernel
from torch_mbpp.kernels.state_space import state_space
from torch_mbpp.modulation.drift import drift_in
from torch_mbpp.modulation.population import has_recent_depletion
from torch_mbpp.observations.reporting import Reading
from torch_mbpp.processes.base import Process
from torch_mbpp.processes.filter.transfer import Transfer, effects_of, over_intervals, over_lags


class Given(NamedTuple):
    """What each interval is given, each ``(series, intervals × streams)``. The compiled loop reads them in order."""

    report: Tensor
    seen: Tensor
    outside: Tensor
    untimed: Tensor
    log_ratio: Tensor
    event_linear: Tensor
    event_square: Tensor
    report_linear: Tensor
    report_square: Tensor
    fall_per_event: Tensor


class Factors(NamedTuple):
    """A term of the background, whose ``weight`` times ``masses`` are events. ``adds`` is by width, like an effect."""

    weight: Tensor
    masses: Tensor
    adds: Tensor


@dataclass(frozen=True)
class System:
    """The first size is 1 or the series, and ``widths`` counts the distinct ones.

    Attributes:
        transition: ``(series, widths, state, state)``, without modulation.
        shocks: ``(series, widths, state)``, the variance that each drift gains.
        effect: ``(series, widths, streams, state)``, and ``timing`` its covariance, as in :class:`Transfer`.
        kind: ``(series, intervals)``, each interval's width among the distinct ones.
        inputs: ``(series, intervals, 2, kernel's states + streams)``: what the background adds, and known events.
        given: See :class:`Given`. ``outside`` are the background's own events, and ``untimed`` known events whose
            time in the interval is not.
        weights: As in :class:`Reading`, with the streams of an interval side by side.
        start: ``(series, state)``, each state's variance at time 0.
        lengths: Each series' intervals, those before its first edge included.
        tally: The place in the state of the first stream's count of events.
        branching: The place of the level of log r, or −1; ``background`` is that of log b. Only one stream may drift.
        eps: The least expected count.
        floor: The share of what an interval is sure to expect that its prediction stays above.
        in_turn: A stream's moments are given the same interval's reports of the streams before it.
        is_recent: ``fall_per_event`` is per root of the last interval's events, not per event so far.
        common: The place of the walk that all series share, or −1. The level two places before it includes it.
        evidence: ``(2, series, intervals)``: what the other series' reports tell of that walk, as a precision and as
            that times a value.
        sources: What is left out of ``inputs`` and ``outside``. Only the compiled filter reads them.
    """

    transition: Tensor
    shocks: Tensor
    effect: Tensor
    timing: Tensor
    kind: Tensor
    inputs: Tensor
    given: Given
    weights: Tensor
    start: Tensor
    lengths: Tensor
    tally: int
    branching: int
    background: int
    eps: float
    floor: float = FLOOR
    in_turn: bool = True
    is_recent: bool = False
    common: int = -1
    evidence: Tensor | None = None
    sources: tuple[Factors, ...] = ()

    @property
    def first_drift(self) -> int:
        """The place of the drifts, which end the state."""
        return self.tally + self.effect.shape[2] * self.weights.shape[2]

    def loadings(self) -> Tensor:
        """What each independent shock adds to the state: the common walk's is also its level's."""
        unit = torch.eye(self.start.shape[1], dtype=self.start.dtype, device=self.start.device)
        return unit + unit[:, self.common - 2, None] * unit[self.common] if self.common >= 0 else unit

    def mixed(self, variances: Tensor) -> Tensor:
        """The covariance of the shocks that have these variances."""
        loadings = self.loadings()
        return (loadings * variances[..., None, :]) @ loadings.T


def system_of(
    model: Process,
    batch: Batch,
    endogenous: bool,
    *,
    dispersion: Tensor | float | None = 0.0,
    eps: float = 1e-9,
    factored: bool = False,
) -> System:
    """For a model that holds its drivers. ``dispersion`` adds to the events' variance per unit of their mean.

    With ``None``, the events are their mean and only the reports are Poisson, as in the MBPP. ``factored`` makes
    ``sources`` of the terms that allow it, which spares multiplying them out for every interval.
    """
    grid = batch.grid
    counts, seen = batch.counts, batch.mask if batch.weights is None else batch.effective_weights > 0
    counts, seen = (pad(part, (grid.lead, 0)) if grid.lead else part for part in (counts, seen))
    widths, kind = distinct_widths(grid)
    transfer = (_transfer_once_each if factored else _transfer)(model.kernel, widths)
    reading = Reading.exact(counts)
    reading = reading if model.reporting is None else model.reporting.read(reading, batch)
    tally, lags = transfer.carry.shape[-1], reading.weights.shape[2]
    drifts = [drift_in(model.branching), drift_in(model.background)]
    first_drift = size = tally + lags
    places, common = [], -1
    for drift in drifts:
        places.append(-1 if drift is None else size)
        size += 0 if drift is None else 2 + drift.shared
        common = size - 1 if drift is not None and drift.shared else common

    rest, identity = size - tally - 1, torch.eye(size, dtype=counts.dtype, device=counts.device)
    transition = pad(transfer.carry, (0, rest + 1, 0, rest))
    transition = transition + identity[:, tally + 1 : first_drift] @ identity[tally : first_drift - 1]
    shocks, start = counts.new_zeros(1, 1, size), counts.new_zeros(1, size)
    elapsed = widths / batch.edges[:, :2].diff()
    for drift, place in zip(drifts, places, strict=True):
        if drift is not None:
            (moves, gains, first), own = drift.dynamics(elapsed), identity[place : place + 2 + drift.shared]
            transition, shocks, start = transition + own.T @ moves @ own, shocks + gains @ own, start + first @ own

    terms = model.source_terms(grid)
    sources = [_factors(term, transfer, grid, endogenous) if factored else None for term in terms]
    terms = [term for term, source in zip(terms, sources, strict=True) if source is None]
    background, known, outside, untimed = inputs_of(terms, transfer, grid, kind, endogenous)
    log_ratio = 0.0 if model.branching is None else model.branching.log_factor(grid)
    fall = None if model.branching is None else model.branching.fall_per_event(grid)
    noise: tuple[Tensor | float, ...]
    if dispersion is None:
        noise = 0.0, 0.0, reading.linear + 1, reading.square + reading.event_square
    else:
        noise = 1 + dispersion, reading.event_square, reading.linear, reading.square
    numbers = counts, seen, outside, untimed, log_ratio, *noise, 0.0 if fall is None else fall
    return System(
        transition,
        shocks,
        pad(transfer.effect, (0, rest))[:, :, None],
        pad(transfer.timing, (0, rest, 0, rest))[:, :, None],
        kind,
        torch.stack(torch.broadcast_tensors(background, known), dim=2),
        Given(*(torch.as_tensor(x, dtype=counts.dtype, device=counts.device).expand_as(counts) for x in numbers)),
        reading.weights,
        start,
        batch.lengths + grid.lead,
        tally,
        places[0],
        places[1],
        eps,
        is_recent=has_recent_depletion(model.branching),
        common=common,
        evidence=evidence_in(batch) if common >= 0 else None,
        sources=tuple(filter(None, sources)),
    )


def distinct_widths(grid: Grid) -> tuple[Tensor, Tensor]:
    """``(1 or series, widths)``, and each interval's place among them."""
    places = torch.arange(grid.size, device=grid.edges.device)[None]
    if grid.even:
        return grid.widths, 0 * places
    if (
        grid.edges.device.type == "cpu"
        and has_values(grid.edges)
        and not (grid.edges.requires_grad or is_transformed())
    ):
        distinct, kind = grid.widths.unique(return_inverse=True)
        if len(distinct) < grid.size:
            return distinct[None], kind
    return grid.widths, places


def _transfer(kernel: Kernel, widths: Tensor) -> Transfer:
    return over_lags(kernel.by_lag()) if isinstance(kernel, LagKernel) else over_intervals(state_space(kernel), widths)


def _transfer_once_each(kernel: Kernel, widths: Tensor) -> Transfer:
    """Without gradients. Most nudged copies of a series have the same kernel, and one of many states is dear."""
    values = torch.broadcast_tensors(*(value.reshape(-1) for value in kernel.values().values()))
    if kernel.is_exponential or isinstance(kernel, LagKernel) or len(widths) > 1 or not values or len(values[0]) == 1:
        return _transfer(kernel, widths)
    places = torch.stack(values, dim=1).unique(dim=0, return_inverse=True)[1]
    rows = places.new_empty(int(places.max()) + 1).scatter_(0, places, torch.arange(len(places), device=places.device))
    distinct = _transfer(kernel.given(rows=rows, validate=False), widths)
    spread: dict[str, Any] = {name: x[places] for name, x in vars(distinct).items() if isinstance(x, Tensor)}
    return replace(distinct, **spread)


def _factors(term: Term, transfer: Transfer, grid: Grid, endogenous: bool) -> Factors | None:
    is_burst = isinstance(term.source, Impulses) and term.source.at_origin and grid.even
    if term.inherited or not term.is_scored(endogenous) or not (is_burst or isinstance(term.source, Counts)):
        return None
    return Factors(term.weight, term.source.masses(grid), transfer.nodes[:, :, 0] if is_burst else transfer.effect)


def inputs_of(
    terms: list[Term],
    transfer: Transfer,
    grid: Grid,
    kind: Tensor,
    endogenous: bool,
    effects_of: Callable[[Source, Transfer, Grid, Tensor], Tensor] = effects_of,
) -> list[Tensor]:
    """What the background and the known events add to the state; the background's events, and untimed known ones."""
    size = transfer.effect.shape[-1]
    own_count = torch.arange(size, device=kind.device) == size + transfer.tally

    def total(terms: list[Term]) -> tuple[Tensor, Tensor]:
        effects, masses = grid.edges.new_zeros(1, grid.size, size), grid.edges.new_zeros(1, grid.size)
        for term in merge_counts(terms, grid):
            effects = effects + term.weight[..., None] * effects_of(term.source, transfer, grid, kind)
            masses = masses + term.weight * term.source.masses(grid)
        return effects, masses

    scored = [term for term in terms if term.is_scored(endogenous)]
    observed = [term for term in terms if not term.is_scored(endogenous)]
    evenly = [term for term in observed if not isinstance(term.source, Impulses)]
    background, outside = total([term for term in scored if not term.inherited])
    timed, with_times = total([term for term in observed if isinstance(term.source, Impulses)])
    counted, untimed = total(evenly)
    # Observed immigrants are no part of the count, but the offspring of a past before time 0 are.
    known = timed + counted - (with_times + untimed)[..., None] * own_count
    if any(term.inherited for term in evenly):
        # The variance from an immigrant's unknown time goes with the square of its fertility.
        number = total_masses([term for term in evenly if not term.inherited], grid)
        untimed = untimed**2 / torch.where(number > 0, number, 1)
    return [background, known + total([term for term in scored if term.inherited])[0], outside, untimed]
