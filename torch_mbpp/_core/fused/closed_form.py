"""``closed_form._sensitivities``, series by series."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import as_written, in_place, inner
from torch_mbpp._core.fused.divergence import Counted, expand_divergence, scratch_for, whole_vectors


def expand(values: np.ndarray, chain: np.ndarray, series: np.ndarray, data: Counted) -> tuple[np.ndarray, ...]:
    """The value, gradient, curvature and scale of each row of ``values``: aΔ, bΔ and each term's weight."""
    quantities, leaves, rows = chain.shape
    found = np.empty(rows), np.zeros((leaves, rows)), np.zeros((leaves, leaves, rows)), np.empty(rows)
    own = np.empty((quantities, data.counts.shape[1])), np.empty(quantities), np.empty((quantities, quantities))
    _expand(values, chain, series, data, scratch_for(data), *own, *found)
    return found


@in_place
def _expand(
    values: np.ndarray,
    chain: np.ndarray,
    series: np.ndarray,
    data: Counted,
    scratch: np.ndarray,
    columns: np.ndarray,
    pull: np.ndarray,
    matrix: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    scale: np.ndarray,
) -> None:
    quantities, leaves, rows = chain.shape
    for row in range(rows):
        own, at = series[row], values[row]
        _sensitivities(at[0], at[1], at[2:], (1.0, 0.0, 0.0, 1.0), data, own, columns, scratch)
        value[row], scale[row] = expand_divergence(
            columns, scratch, data.counts[own], data.weights[own], data.lengths[own], data.form, pull, matrix
        )
        for p in range(leaves):
            for q in range(quantities):
                link = chain[q, p, row]
                if link != 0:
                    gradient[p, row] += link * pull[q]
                    for other in range(p + 1):
                        for s in range(quantities):
                            curvature[p, other, row] += link * matrix[q, s] * chain[s, other, row]
                        curvature[other, p, row] = curvature[p, other, row]


@inner
def exponential_columns(
    position: np.ndarray,
    by_mass: bool,
    width: float,
    end: float,
    data: Counted,
    series: int,
    columns: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The mean and its derivatives by the kernel's mass before ``end`` (or κ), log θ and each term's weight."""
    theta = math.exp(position[1])
    within = -math.expm1(-theta * end) if by_mass else 1.0
    rate = theta * width
    gain = position[0] * rate / within
    gain_by_theta = gain * (1 - theta * end * (1 - within) / within)
    chain = rate / within, rate / within, gain_by_theta - rate, gain_by_theta
    _sensitivities(gain - rate, gain, position[2:], chain, data, series, columns, scratch)


@inner
def _sensitivities(
    z: float,
    gain: float,
    weights: np.ndarray,
    chain: tuple[float, float, float, float],
    data: Counted,
    series: int,
    columns: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """``chain`` gives the first two columns as mixtures of the derivatives by z = aΔ and by the gain bΔ."""
    decay = math.exp(z)
    if abs(z) < 0.1:
        p3 = 0.0
        for power in range(12, 3, -1):
            p3 = (p3 + 1) * z / power
        p3 = (p3 + 1) / 6
        p2 = 0.5 + z * p3
        p1 = 1 + z * p2
    else:
        p1 = math.expm1(z) / z
        p2 = (p1 - 1) / z
        p3 = (p2 - 0.5) / z
    slope1, slope2, own = p1 - p2, p2 - 2 * p3, 0.0 if data.endogenous else 1.0
    length = data.lengths[series]
    size = whole_vectors(length)
    mean, state, spread, level, fed = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for t in range(size):
        state[t] = spread[t] = 0.0
    for t in range(size):
        mean[t] = 0.0
    for term in range(len(weights)):
        weight, source, column = weights[term], data.inputs[series, term], columns[2 + term]
        flow = 0.0 if data.is_impulse[term] else 1.0
        _scan(source[0] * (1 - flow), decay, flow * p1, source, length, level)
        for t in range(size):
            state[t] += weight * level[t]
            spread[t] += weight * flow * source[t]
        for t in range(size):
            column[t] = gain * p1 * level[t] + (flow * gain * p2 + own) * source[t]
            mean[t] += weight * column[t]
    for t in range(size):
        fed[t] = decay * state[t] + slope1 * spread[t]
    _scan(0.0, decay, 1.0, fed, length, level)
    for t in range(size):
        by_growth = gain * (p1 * level[t] + slope1 * state[t] + slope2 * spread[t])
        by_gain = p1 * state[t] + p2 * spread[t]
        columns[0, t] = chain[0] * by_growth + chain[1] * by_gain
        columns[1, t] = chain[2] * by_growth + chain[3] * by_gain


@as_written
def _scan(level: float, decay: float, share: float, source: np.ndarray, length: int, out: np.ndarray) -> None:
    """The level at the start of each interval, and 0 on the padding. Two at a time halves the wait on the last."""
    for pair in range((length + 1) >> 1):
        # Far below any count, and just above the denormal numbers, which are very slow.
        first, second = share * source[2 * pair] + 1e-200, share * source[2 * pair + 1]
        out[2 * pair], out[2 * pair + 1] = level, decay * level + first
        level = (decay * decay) * level + (decay * first + second + 1e-200)
    for t in range(length, whole_vectors(length)):
        out[t] = 0.0
