"""The filter, one series at a time: a copy of ``processes.filter.recursion``, with the arrays of its ``System``."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import compiled
from torch_mbpp._core.fused.limits import FLOOR, LEAST_ROOM, WIDEST_DRIFT


@compiled
def moments(
    transition: np.ndarray,
    shocks: np.ndarray,
    effect: np.ndarray,
    timing: np.ndarray,
    kind: np.ndarray,
    inputs: np.ndarray,
    given: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    lengths: np.ndarray,
    tally: int,
    branching: int,
    background: int,
    eps: float,
) -> np.ndarray:
    """``given`` is ``(numbers, series, intervals)``. Padding gets a mean and a variance of 1."""
    _, rows, length = given.shape
    size, lags = start.shape[1], weights.shape[2]
    found = np.ones((2, rows, length))
    state, updated, slope, shared = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    covariance, half = np.empty((size, size)), np.empty((size, size))
    for row in range(rows):
        kinds, added, reading = _own(kind, row), _own(inputs, row), _own(weights, row)
        moves, gains, effects = _own(transition, row), _own(shocks, row), _own(effect, row)
        timings, variance_at_start = _own(timing, row), _own(start, row)
        for i in range(size):
            updated[i] = 0.0
            for j in range(size):
                covariance[i, j] = variance_at_start[i] if i == j else 0.0
        so_far = 0.0
        for t in range(lengths[row]):
            move, gain = min(kinds[t], len(moves) - 1), min(kinds[t], len(gains) - 1)
            own, read = min(kinds[t], len(effects) - 1), min(t, len(reading) - 1)
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += moves[move, i, j] * updated[j]
                    entry = 0.0
                    for k in range(size):
                        entry += moves[move, i, k] * covariance[j, k]
                    half[i, j] = entry
                state[i] = total
            for i in range(size):
                for j in range(i + 1):
                    entry = 0.0
                    for k in range(size):
                        entry += half[i, k] * moves[move, j, k]
                    covariance[i, j] = covariance[j, i] = entry

            factor = math.exp(_limited(state[background])) if background >= 0 else 1.0
            log_ratio = given[4, row, t] + (_limited(state[branching]) if branching >= 0 else 0.0)
            log_ratio -= given[9, row, t] * so_far
            ratio = math.exp(log_ratio) if log_ratio != 0 else 1.0
            outside, spread = factor * given[2, row, t], math.sqrt(abs(covariance[tally, tally]) + eps**2)
            for i in range(tally + 1):
                state[i] += factor * added[t, 0, i] + added[t, 1, i]
            repeats = 1 / max(1 - (ratio - 1) * (effects[own, tally] - 1), LEAST_ROOM)
            further, offspring = (ratio - 1) * repeats, state[tally] - outside
            for i in range(tally + 1):
                state[i] += effects[own, i] * further * offspring
            floor = FLOOR * (outside + ratio * (spread + abs(added[t, 1, tally]) / 2)) + eps
            events = _above(state[tally], floor)

            untimed = given[5, row, t] * (events + given[3, row, t])
            for i in range(size):
                covariance[i, i] += gains[gain, i]
                for j in range(size):
                    covariance[i, j] += untimed * timings[own, i, j]
            if background >= 0:
                slope[:] = 0.0
                slope[background] = factor
                _shear(covariance, added[t, 0], slope, shared)
            if further != 0 or branching >= 0:
                slope[:] = 0.0
                slope[tally] = further
                if background >= 0:
                    slope[background] = -further * outside
                if branching >= 0:
                    slope[branching] = ratio * repeats**2 * max(offspring, 0.0)
                _shear(covariance, effects[own], slope, shared)
            surprise = events * (given[5, row, t] + given[6, row, t] * events) * repeats**2
            for i in range(tally + 1):
                for j in range(tally + 1):
                    covariance[i, j] += surprise * effects[own, i] * effects[own, j]

            expected = whole = variance = 0.0
            for i in range(size):
                total = 0.0
                for lag in range(lags):
                    total += covariance[i, tally + lag] * reading[read, lag]
                shared[i] = total
            for lag in range(lags):
                expected += reading[read, lag] * state[tally + lag]
                variance += reading[read, lag] * shared[tally + lag]
                whole += reading[read, lag]
            mean = _above(expected, floor * whole + eps)
            variance += mean * (given[7, row, t] + given[8, row, t] * mean) + eps
            found[0, row, t], found[1, row, t] = mean, variance
            precision = given[1, row, t] / variance
            for i in range(size):
                change = shared[i] * precision * (given[0, row, t] - expected)
                updated[i] = state[i] + (math.log1p(change) if i >= tally + lags and change > 0 else change)
                for j in range(size):
                    covariance[i, j] -= precision * shared[i] * shared[j]
            so_far += max(updated[tally], 0.0)
    return found


@compiled
def _own(values: np.ndarray, row: int) -> np.ndarray:
    return values[min(row, len(values) - 1)]


@compiled
def _limited(level: float) -> float:
    return min(max(level, -WIDEST_DRIFT), WIDEST_DRIFT)


@compiled
def _above(value: float, floor: float) -> float:
    excess = 2 * (value / floor - 1)
    return value if excess > 40 else floor + floor * math.log1p(math.exp(excess)) / 2


@compiled
def _shear(matrix: np.ndarray, column: np.ndarray, row: np.ndarray, along: np.ndarray) -> None:
    """``column`` may be shorter than the matrix, and is 0 from there on. ``along`` is scratch space."""
    size, square = len(row), 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i, j] * row[j]
        along[i] = total
        square += total * row[i]
    for i in range(len(column)):
        along[i] += column[i] * square / 2
    for i in range(len(column)):
        for j in range(size):
            matrix[i, j] += column[i] * along[j]
            matrix[j, i] += column[i] * along[j]
