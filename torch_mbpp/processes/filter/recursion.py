"""The filter: each report's mean and variance given the earlier ones.

Counts are linear in the process's surprises, whose variance is the expected number of events. So a Kalman filter gives
the best linear prediction. A factor r on the branching ratio adds (r − 1) times the offspring as further events,
spread evenly over the interval. Drifts enter through their exponentials, which are linearised at each prediction.
A walk that all series share is a state of each, which also takes in what the others' reports tell of it.
Several streams each have a tally, and their reports are taken in one after another. Each report
also corrects the numbers of events that the interval's noise was sized by.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_mbpp._core.fused.limits import LEAST_ROOM, WIDEST_DRIFT
from torch_mbpp.processes.filter.system import Given, System
from torch_mbpp.processes.filter.transfer import by_interval


class Step(NamedTuple):
    """One stream's interval, of all series.

    Attributes:
        mean: Of the report, like ``variance``.
        state: Before the report is seen, like ``covariance``.
        updated: The state after it, with the covariance ``doubt``.
        gain: Per unit of the report's surprise; 0 where it is missing.
        reading: The report's mean per unit of each state.
        transition: The linear part of the move from the last state.
        shears: Pairs (column, row), each a further factor I + column·rowᵀ of that move's Jacobian.
        used: What ``fall_per_event`` multiplied.
        told: With a shared walk, what the other series' evidence then did; ``updated`` includes it.
    """

    mean: Tensor
    variance: Tensor
    state: Tensor
    covariance: Tensor
    updated: Tensor
    doubt: Tensor
    gain: Tensor
    reading: Tensor
    transition: Tensor
    shears: list[tuple[Tensor, Tensor]]
    used: Tensor
    told: "Told | None" = None


class Begin(NamedTuple):
    """What a filter goes on from. ``used`` is what depletion counts."""

    state: Tensor
    covariance: Tensor
    used: Tensor


class Told(NamedTuple):
    """An update by evidence: its ``precision``, and the ``pull`` that is its surprise times that. ``shared`` is the
    covariance of the state with what the evidence is about."""

    precision: Tensor
    pull: Tensor
    shared: Tensor


class _Noise(NamedTuple):
    """What one of a stream's ``number`` events adds to the state's covariance: by its time, and by its being."""

    number: Tensor
    timing: Tensor
    effect: Tensor


def moments(system: System) -> tuple[Tensor, Tensor]:
    """Means and variances ``(series, intervals × streams)``."""
    means, variances = zip(*((step.mean, step.variance) for step in steps(system)), strict=True)
    return torch.cat(means, dim=1), torch.cat(variances, dim=1)


def steps(
    system: System,
    begin: Begin | None = None,
    draw: Callable[[Given, Tensor, Tensor], Given] | None = None,
    moves: Tensor | None = None,
) -> Iterator[Step]:
    """``draw`` supplies a report, given its two moments. ``moves`` ``(series, intervals, state)`` are known shocks."""
    size, tally, streams = system.start.shape[1], system.tally, system.effect.shape[2]
    rows, length = len(system.given.report), system.given.report.shape[1] // streams
    unit = torch.eye(size, dtype=system.start.dtype, device=system.start.device)
    drifting = unit[system.first_drift :].sum(0)
    fixed = system.transition, system.mixed(system.shocks), system.effect, system.timing
    # Unbinding, unlike indexing, has a backward pass that is linear in the length.
    by_time = (
        *(_unbound(by_interval(part, system.kind), length) for part in fixed),
        pad(system.inputs, (0, size - tally - streams)).unbind(1),
        (torch.arange(length, device=unit.device) < system.lengths[:, None]).split(1, dim=1),
    )
    givens = (Given(*numbers) for numbers in zip(*(part.split(1, dim=1) for part in system.given), strict=True))
    weights = iter(_unbound(system.weights, length * streams))
    registers = [unit[tally + d :: streams][: system.weights.shape[2]] for d in range(streams)]
    updated, doubt, so_far = begin or (unit.new_zeros(rows, size), system.mixed(system.start), unit.new_zeros(rows, 1))
    evidence = iter(() if system.evidence is None else system.evidence.split(1, dim=2))
    known = iter(() if moves is None else moves.unbind(1))
    for transition, shocks, effects, timings, inputs, live in zip(*by_time, strict=True):
        nows = [next(givens) for _ in range(streams)]
        state, covariance = _times(transition, updated), transition @ doubt @ transition.mT + shocks
        state = state if moves is None else state + next(known)
        moved = _with_events(system, nows, state, covariance, effects, timings, inputs, so_far, unit)
        state, covariance, floors, shears, noises = moved
        before = state, covariance
        for d, (now, floor, register) in enumerate(zip(nows, floors, registers, strict=True)):
            reading = next(weights) @ register
            mean, variance, expected, shared = _report(now, state, covariance, reading, floor, system.eps)
            taken = now if draw is None else draw(now, mean, variance)
            gain = shared * (taken.seen / variance)
            change = gain * (taken.report - expected)
            # A factor that should double must not be multiplied by e, nor one that should rise tenfold by e⁹.
            change = change + drifting * (change.clamp_min(0).log1p() - change.clamp_min(0))
            if d and not system.in_turn:
                mean, variance, *_ = _report(now, *before, reading, floor, system.eps)
            # Padding stands still: an explosive series could overflow there, and spoil its own gradients.
            updated = torch.where(live, state + change, updated)
            doubt = torch.where(live[..., None], covariance - _outer(gain, shared), doubt)
            for other, noise in enumerate(noises):
                number = _above(updated[:, tally + other, None], floors[other])
                noises[other], more = _resized(noise, nows[other], number, gain, reading, other > d)
                doubt = doubt + more.where(live[..., None], 0)
            doubt = (doubt + doubt.mT) / 2
            told, latest = None, updated[:, tally, None].clamp_min(0)
            if system.evidence is not None:
                updated, doubt, told = with_evidence(updated, doubt, system.common, *(next(evidence) * live))
            update = (updated, doubt, gain, reading)
            yield Step(mean, variance, state, covariance, *update, transition, shears, so_far, told)
            state, covariance, transition, shears = updated, doubt, unit[None], []
        so_far = used_after(system, so_far, latest)


def used_after(system: System, used: Tensor, events: Tensor) -> Tensor:
    """What depletion counts, once an interval has had so many events."""
    return (events + system.eps).sqrt() if system.is_recent else used + events


def with_evidence(
    state: Tensor, covariance: Tensor, place: int, precision: Tensor, weighted: Tensor
) -> tuple[Tensor, Tensor, Told]:
    shared = covariance[:, place]
    scale = 1 + precision * shared[:, place, None]
    told = Told(precision / scale, (weighted - precision * state[:, place, None]) / scale, shared)
    return state + shared * told.pull, covariance - _outer(shared * told.precision, shared), told


def _with_events(
    system: System,
    nows: list[Given],
    state: Tensor,
    covariance: Tensor,
    effects: Tensor,
    timings: Tensor,
    inputs: Tensor,
    so_far: Tensor,
    unit: Tensor,
) -> tuple[Tensor, Tensor, list[Tensor], list[tuple[Tensor, Tensor]], list[_Noise]]:
    """The state and its covariance with the interval's events; the floors, the shears, and several streams' noise."""
    spreads = (covariance.diagonal(dim1=1, dim2=2).abs() + system.eps**2).sqrt()
    state, columns, floors, shears = expecting(system, nows, state, spreads, effects, inputs, so_far, unit)
    events = [_above(state[:, system.tally + d, None], floor) for d, floor in enumerate(floors)]
    for now, number, timing in zip(nows, events, timings.unbind(1), strict=True):
        covariance = covariance + (now.event_linear * (number + now.untimed))[..., None] * timing
    for column, row in shears:
        covariance = sheared(covariance, column, row)
    for now, number, column in zip(nows, events, columns, strict=True):
        covariance = covariance + _outer(number * (now.event_linear + now.event_square * number) * column, column)
    noises = list(map(_Noise, events, timings.unbind(1), columns)) if len(nows) > 1 else []
    for column, row in shears:
        noises = [noise._replace(timing=sheared(noise.timing, column, row)) for noise in noises]
    return state, covariance, floors, shears, noises


def expecting(
    system: System,
    nows: list[Given],
    state: Tensor,
    spreads: Tensor,
    effects: Tensor,
    inputs: Tensor,
    so_far: Tensor,
    unit: Tensor,
) -> tuple[Tensor, list[Tensor], list[Tensor], list[tuple[Tensor, Tensor]]]:
    """The state with the interval's expected events; what one more of each stream adds, its floor, and the shears."""
    (background, known), columns, floors = inputs.unbind(1), list(effects.unbind(1)), []
    factor, level = _level(state, system.background).exp(), _level(state, system.branching)
    state = state + factor * background + known
    shears = [(factor * background, unit[None, system.background])] if system.background >= 0 else []
    for d, now in enumerate(nows):
        place, column = system.tally + d, columns[d]
        ratio, outside = (now.log_ratio - now.fall_per_event * so_far + level).exp(), factor * now.outside
        doubt = spreads[:, place, None] + known[:, place, None].abs() / 2
        floors.append(system.floor * (outside + ratio * doubt) + system.eps)
        # The further events have offspring within the interval too, which the division sums.
        repeats = 1 / (1 - (ratio - 1) * (column[:, place, None] - 1)).clamp_min(LEAST_ROOM)
        further, offspring = (ratio - 1) * repeats, state[:, place, None] - outside
        state, slope = state + column * (further * offspring), further * unit[place]
        if system.background >= 0:
            slope = slope - further * outside * unit[system.background]
        if system.branching >= 0:
            slope = slope + ratio * repeats**2 * offspring.clamp_min(0) * unit[system.branching]
        shears.append((column, slope))
        # So do those of every stream's events, and one factor after another solves for them all.
        columns = [c * repeats if c is column else c + column * (further * c[:, place, None]) for c in columns]
    return state, columns, floors, shears


def _resized(
    noise: _Noise, now: Given, number: Tensor, gain: Tensor, reading: Tensor, is_unseen: bool
) -> tuple[_Noise, Tensor]:
    """What a report leaves of the noise, and the covariance that is gained now that ``number`` events are expected.

    Where a rare stream drives a large one, the latter's variance depends far more on that than on the prediction.
    """
    timing, effect = sheared(noise.timing, -gain, reading), noise.effect - gain * _dot(reading, noise.effect)
    more = now.event_linear * (number - noise.number)
    surprise = (more + now.event_square * (number**2 - noise.number**2)) * is_unseen
    return _Noise(number, timing, effect), more[..., None] * timing + _outer(surprise * effect, effect)


def _report(
    now: Given, state: Tensor, covariance: Tensor, reading: Tensor, floor: Tensor, eps: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Its mean and variance, its mean without the floor, and its covariance with the state."""
    expected, shared = _dot(reading, state), _times(covariance, reading)
    mean = _above(expected, floor * reading.sum(1, keepdim=True) + eps)
    return mean, _dot(reading, shared) + mean * (now.report_linear + now.report_square * mean) + eps, expected, shared


def sheared(matrix: Tensor, column: Tensor, row: Tensor) -> Tensor:
    """T·matrix·Tᵀ for T = I + column·rowᵀ and a symmetric matrix."""
    along = _times(matrix, row)
    half = _outer(column, along + column * (_dot(row, along) / 2))
    return matrix + half + half.mT


def _above(value: Tensor, floor: Tensor) -> Tensor:
    """A linear prediction can dip below 0 after a burst. This floors it smoothly, far under any usual value."""
    return floor + floor * softplus(2 * (value / floor - 1), threshold=40) / 2


def _level(state: Tensor, place: int) -> Tensor:
    return state[:, place, None].clamp(-WIDEST_DRIFT, WIDEST_DRIFT) if place >= 0 else state.new_zeros(1, 1)


def _unbound(values: Tensor, length: int) -> tuple[Tensor, ...]:
    return values.unbind(1) * (length // values.shape[1])


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[:, None]).sum(2)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return first[:, :, None] * second[:, None]
