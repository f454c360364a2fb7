"""The filter for several streams, which neither drift nor deplete: a copy of ``processes.filter.recursion``."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import compiled
from torch_mbpp._core.fused.limits import LEAST_ROOM


@compiled
def advance(
    transition: np.ndarray,
    effect: np.ndarray,
    timing: np.ndarray,
    kind: np.ndarray,
    inputs: np.ndarray,
    given: np.ndarray,
    weights: np.ndarray,
    ends: np.ndarray,
    tally: int,
    eps: float,
    floor_share: float,
    in_turn: bool,
    states: np.ndarray,
    covariances: np.ndarray,
    found: np.ndarray,
) -> None:
    """Carry ``states`` and ``covariances`` from time 0 to each series' ``ends``, in place.

    ``given`` is ``(numbers, series, intervals × streams)``, and ``found`` takes the means and variances.
    """
    size, lags, streams = states.shape[1], weights.shape[2], effect.shape[2]
    reached = tally + streams
    # Without registers, only the kernel's states bear on the next interval.
    carried = tally if size == reached else size
    state, updated, slope, shared = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    covariance, half = np.empty((size, size)), np.empty((size, size))
    columns, shearing = np.empty((streams, reached)), np.empty((streams, reached))
    spreads, surprises = np.zeros((streams, size, size)), np.zeros((streams, size))
    floors, events, furthers = np.empty(streams), np.empty(streams), np.empty(streams)
    for row in range(len(states)):
        kinds, added, reading = _own(kind, row), _own(inputs, row), _own(weights, row)
        moves, effects = _own(transition, row), _own(effect, row)
        timings = _own(timing, row)
        for i in range(size):
            updated[i] = states[row, i]
            for j in range(size):
                covariance[i, j] = covariances[row, i, j]
        for t in range(ends[row]):
            move = min(kinds[t], len(moves) - 1)
            own, first = min(kinds[t], len(effects) - 1), t * streams
            for i in range(size):
                total = 0.0
                for j in range(carried):
                    total += moves[move, i, j] * updated[j]
                    entry = 0.0
                    for k in range(carried):
                        entry += moves[move, i, k] * covariance[j, k]
                    half[i, j] = entry
                state[i] = total
            for i in range(size):
                for j in range(i + 1):
                    entry = 0.0
                    for k in range(carried):
                        entry += half[i, k] * moves[move, j, k]
                    covariance[i, j] = covariance[j, i] = entry

            for i in range(reached):
                state[i] += added[t, 0, i] + added[t, 1, i]
                for d in range(streams):
                    columns[d, i] = effects[own, d, i]
            for d in range(streams):
                now, place = first + d, tally + d
                log_ratio = given[4, row, now]
                ratio = math.exp(log_ratio) if log_ratio != 0 else 1.0
                outside, spread = given[2, row, now], math.sqrt(abs(covariance[place, place]) + eps**2)
                floors[d] = floor_share * (outside + ratio * (spread + abs(added[t, 1, place]) / 2)) + eps
                repeats = 1 / max(1 - (ratio - 1) * (columns[d, place] - 1), LEAST_ROOM)
                furthers[d], offspring = (ratio - 1) * repeats, state[place] - outside
                if ratio != 1:
                    for i in range(reached):
                        shearing[d, i] = columns[d, i]
                        state[i] += columns[d, i] * furthers[d] * offspring
                    for other in range(streams):
                        share = repeats - 1 if other == d else furthers[d] * columns[other, place]
                        for i in range(reached):
                            columns[other, i] += shearing[d, i] * share

            for d in range(streams):
                events[d] = _above(state[tally + d], floors[d])
                untimed = given[5, row, first + d] * (events[d] + given[3, row, first + d])
                for i in range(reached):
                    for j in range(reached):
                        covariance[i, j] += untimed * timings[own, d, i, j]
            for d in range(streams):
                if furthers[d] != 0:
                    _shear(covariance, shearing[d], tally + d, furthers[d], shared)
            for d in range(streams):
                surprise = events[d] * (given[5, row, first + d] + given[6, row, first + d] * events[d])
                for i in range(reached):
                    for j in range(reached):
                        covariance[i, j] += surprise * columns[d, i] * columns[d, j]

            for d in range(streams):
                for i in range(size):
                    surprises[d, i] = columns[d, i] if i < reached else 0.0
                    for j in range(size):
                        spreads[d, i, j] = timings[own, d, i, j]
                for other in range(streams):
                    if furthers[other] != 0:
                        _shear(spreads[d], shearing[other], tally + other, furthers[other], shared)

            # Unless the streams are predicted in turn, a first round predicts them all and learns nothing.
            for turn in range(streams if in_turn else 0, 2 * streams):
                d = turn - streams if turn >= streams else turn
                now, place, read = first + d, tally + d, min(first + d, len(reading) - 1)
                expected = whole = variance = 0.0
                for i in range(size):
                    total = 0.0
                    for lag in range(lags):
                        total += covariance[i, place + lag * streams] * reading[read, lag]
                    shared[i] = total
                for lag in range(lags):
                    expected += reading[read, lag] * state[place + lag * streams]
                    variance += reading[read, lag] * shared[place + lag * streams]
                    whole += reading[read, lag]
                mean = _above(expected, floors[d] * whole + eps)
                variance += mean * (given[7, row, now] + given[8, row, now] * mean) + eps
                if in_turn or turn < streams:
                    found[0, row, now], found[1, row, now] = mean, variance
                precision = given[1, row, now] / variance if turn >= streams else 0.0
                for i in range(size):
                    state[i] += shared[i] * precision * (given[0, row, now] - expected)
                    updated[i] = state[i]
                    for j in range(size):
                        covariance[i, j] -= precision * shared[i] * shared[j]
                for other in range(streams if precision > 0 else 0):
                    linear, square = given[5, row, first + other], given[6, row, first + other]
                    if linear == 0:
                        continue
                    seen_part = doubt = 0.0
                    for i in range(size):
                        total = 0.0
                        for lag in range(lags):
                            total += spreads[other, i, place + lag * streams] * reading[read, lag]
                        slope[i] = total
                    for lag in range(lags):
                        seen_part += reading[read, lag] * surprises[other, place + lag * streams]
                        doubt += reading[read, lag] * slope[place + lag * streams]
                    for i in range(size):
                        surprises[other, i] -= shared[i] * precision * seen_part
                        slope[i] = precision * (slope[i] - shared[i] * precision * doubt / 2)
                    number = _above(state[tally + other], floors[other])
                    more = linear * (number - events[other])
                    unseen = more + square * (number**2 - events[other] ** 2) if other > d else 0.0
                    events[other] = number
                    for i in range(size):
                        for j in range(size):
                            entry = spreads[other, i, j] - shared[i] * slope[j] - slope[i] * shared[j]
                            spreads[other, i, j] = entry
                            covariance[i, j] += more * entry + unseen * surprises[other, i] * surprises[other, j]
        for i in range(size):
            states[row, i] = updated[i]
            for j in range(size):
                covariances[row, i, j] = covariance[i, j]


@compiled
def _own(values: np.ndarray, row: int) -> np.ndarray:
    return values[min(row, len(values) - 1)]


@compiled
def _above(value: float, floor: float) -> float:
    excess = 2 * (value / floor - 1)
    return value if excess > 40 else floor + floor * math.log1p(math.exp(excess)) / 2


@compiled
def _shear(matrix: np.ndarray, column: np.ndarray, place: int, slope: float, along: np.ndarray) -> None:
    """By a row that holds ``slope`` at ``place``. ``column`` is 0 beyond its end, and ``along`` is scratch space."""
    size, square = len(matrix), matrix[place, place] * slope**2
    for i in range(size):
        along[i] = matrix[i, place] * slope
    for i in range(len(column)):
        along[i] += column[i] * square / 2
    for i in range(len(column)):
        for j in range(size):
            matrix[i, j] += column[i] * along[j]
            matrix[j, i] += column[i] * along[j]
