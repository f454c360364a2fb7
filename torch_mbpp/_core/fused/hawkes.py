"""One pass over the events for the exponential Hawkes process with a steady background."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import as_written, compiled, exponentials, sum_of_logarithms

_BLOCK = 512


@compiled
def expand(
    rate: np.ndarray,
    jump: np.ndarray,
    decay: np.ndarray,
    times: np.ndarray,
    counts: np.ndarray,
    ends: np.ndarray,
    series: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """PP-LL, its gradient by (rate, jump, decay), and the Fisher matrix Σ ∇λ·∇λᵀ/λ²."""
    rows = len(rate)
    value, gradient, curvature = np.empty(rows), np.empty((3, rows)), np.empty((3, 3, rows))
    fading, level, slope = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    intensity, powers = np.ones(_BLOCK), np.zeros(_BLOCK)
    for row in range(rows):
        events, count, end = times[series[row]], counts[series[row]], ends[series[row]]
        nu, b, theta = rate[row], jump[row], decay[row]
        total = g0 = g1 = g2 = h00 = h01 = h02 = h11 = h12 = h22 = 0.0
        state = change = waiting = last = 0.0
        for start in range(0, count, _BLOCK):
            size, block = min(_BLOCK, count - start), events[start:]
            powers[0], later = -theta * (block[0] - last), block[1:]
            for i in range(size - 1):
                powers[i + 1] = -theta * (later[i] - block[i])
            exponentials(powers[:size], fading, intensity)
            state, change, waiting, last = _carry(block[:size], fading, state, change, waiting, last, level, slope)
            for i in range(size):
                intensity[i] = max(nu + b * level[i], 1e-300)
            total += sum_of_logarithms(intensity[:size], powers)
            for i in range(size):
                x = 1 / intensity[i]
                y, w = level[i] * x, b * slope[i] * x
                g0, g1, g2 = g0 + x, g1 + y, g2 + w
                h00, h01, h02, h11, h12, h22 = (
                    h00 + x * x,
                    h01 + x * y,
                    h02 + x * w,
                    h11 + y * y,
                    h12 + y * w,
                    h22 + w * w,
                )
        # The state at the end is the part of every event's offspring that is still to come.
        rest = math.exp(-theta * (end - last))
        state = rest * (state + waiting)
        change = rest * change - (end - last) * state
        born = (count - state) / theta
        value[row] = nu * end + b * born - total
        gradient[0, row], gradient[1, row], gradient[2, row] = end - g0, born - g1, -b * (born + change) / theta - g2
        curvature[0, 0, row], curvature[1, 1, row], curvature[2, 2, row] = h00, h11, h22
        curvature[0, 1, row] = curvature[1, 0, row] = h01
        curvature[0, 2, row] = curvature[2, 0, row] = h02
        curvature[1, 2, row] = curvature[2, 1, row] = h12
    return value, gradient, curvature


@as_written
def _carry(
    times: np.ndarray,
    fading: np.ndarray,
    state: float,
    change: float,
    waiting: float,
    last: float,
    level: np.ndarray,
    slope: np.ndarray,
) -> tuple[float, float, float, float]:
    """Writes Σ exp(−decay·age) over each event's parents to ``level``, and its derivative to ``slope``."""
    for i in range(len(times)):
        gap, last = times[i] - last, times[i]
        # Tied events wait to become parents until time has moved on.
        if gap > 0:
            state = fading[i] * state + fading[i] * waiting
            change = fading[i] * change - gap * state
            waiting = 1.0
        else:
            waiting += 1
        level[i], slope[i] = state, change
    return state, change, waiting, last
