"""The filter: each report's mean and variance given the earlier ones.

Counts are linear in the process's surprises, whose variance is the expected number of events. So a Kalman filter gives
the best linear prediction. A factor r on the branching ratio adds (r − 1) times the offspring as further events,
spread evenly over the interval. Drifts enter through their exponentials, which are linearised at each prediction.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_mbpp._core.fused.limits import FLOOR, LEAST_ROOM, WIDEST_DRIFT
from torch_mbpp.processes.filter.system import Given, System
from torch_mbpp.processes.filter.transfer import by_interval


class Step(NamedTuple):
    """One interval of all series.

    Attributes:
        mean: Of the report, like ``variance``.
        state: Before the report is seen, like ``covariance``.
        updated: The state after it.
        gain: Per unit of the report's surprise; 0 where it is missing.
        reading: The report's mean per unit of each state.
        transition: The linear part of the move from the last state.
        shears: Pairs (column, row), each a further factor I + column·rowᵀ of that move's Jacobian.
    """

    mean: Tensor
    variance: Tensor
    state: Tensor
    covariance: Tensor
    updated: Tensor
    gain: Tensor
    reading: Tensor
    transition: Tensor
    shears: list[tuple[Tensor, Tensor]]


def moments(system: System) -> tuple[Tensor, Tensor]:
    """Means and variances ``(series, intervals)``."""
    means, variances = zip(*((step.mean, step.variance) for step in steps(system)), strict=True)
    return torch.cat(means, dim=1), torch.cat(variances, dim=1)


def steps(system: System) -> Iterator[Step]:
    (rows, length), size, tally = system.given.report.shape, system.start.shape[1], system.tally
    unit = torch.eye(size, dtype=system.start.dtype, device=system.start.device)
    drifting = sum(unit[place : place + 2].sum(0) for place in (system.branching, system.background) if place >= 0)
    fixed = system.transition, torch.diag_embed(system.shocks), system.effect, system.timing
    # Unbinding, unlike indexing, has a backward pass that is linear in the length.
    by_time = (
        *(_unbound(by_interval(part, system.kind), length) for part in fixed),
        pad(system.inputs, (0, size - tally - 1)).unbind(1),
        _unbound(pad(system.weights, (tally, size - tally - system.weights.shape[2])), length),
        (torch.arange(length, device=unit.device) < system.lengths[:, None]).split(1, dim=1),
        zip(*(column.split(1, dim=1) for column in system.given), strict=True),
    )
    updated, doubt = unit.new_zeros(rows, size), torch.diag_embed(system.start)
    so_far = unit.new_zeros(rows, 1)
    for transition, shocks, effect, timing, inputs, reading, live, numbers in zip(*by_time, strict=True):
        now, (background, known) = Given(*numbers), inputs.unbind(1)
        state, covariance = _times(transition, updated), transition @ doubt @ transition.mT
        log_ratio = now.log_ratio - now.fall_per_event * so_far
        factor, ratio = _level(state, system.background).exp(), (log_ratio + _level(state, system.branching)).exp()
        outside, spread = factor * now.outside, (covariance[:, tally, tally, None].abs() + system.eps**2).sqrt()
        state = state + factor * background + known

        # The further events have offspring within the interval too, which the division sums.
        repeats = 1 / (1 - (ratio - 1) * (effect[:, tally, None] - 1)).clamp_min(LEAST_ROOM)
        further, offspring = (ratio - 1) * repeats, state[:, tally, None] - outside
        state = state + effect * (further * offspring)
        floor = FLOOR * (outside + ratio * (spread + known[:, tally, None].abs() / 2)) + system.eps
        events = _above(state[:, tally, None], floor)

        shears, slope = [], further * unit[tally]
        if system.background >= 0:
            shears.append((factor * background, unit[None, system.background]))
            slope = slope - further * outside * unit[system.background]
        if system.branching >= 0:
            slope = slope + ratio * repeats**2 * offspring.clamp_min(0) * unit[system.branching]
        shears.append((effect, slope))
        covariance = covariance + shocks + (now.event_linear * (events + now.untimed))[..., None] * timing
        for column, row in shears:
            covariance = sheared(covariance, column, row)
        surprise = events * (now.event_linear + now.event_square * events) * repeats**2
        covariance = covariance + _outer(surprise * effect, effect)

        expected, shared = _dot(reading, state), _times(covariance, reading)
        mean = _above(expected, floor * reading.sum(1, keepdim=True) + system.eps)
        variance = _dot(reading, shared) + mean * (now.report_linear + now.report_square * mean) + system.eps
        gain = shared * (now.seen / variance)
        change = gain * (now.report - expected)
        # A factor that should double must not be multiplied by e, nor one that should rise tenfold by e⁹.
        change = change + drifting * (change.clamp_min(0).log1p() - change.clamp_min(0))
        # Padding stands still: an explosive series could overflow there, and spoil its own gradients.
        updated = torch.where(live, state + change, updated)
        so_far = so_far + updated[:, tally, None].clamp_min(0)
        doubt = torch.where(live[..., None], covariance - _outer(gain, shared), doubt)
        doubt = (doubt + doubt.mT) / 2
        yield Step(mean, variance, state, covariance, updated, gain, reading, transition, shears)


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
