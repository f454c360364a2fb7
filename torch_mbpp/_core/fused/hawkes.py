"""One pass over the events for the exponential Hawkes process with a steady background."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import compiled, exponentials, logarithms

_BLOCK = 2048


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
    intensity, logs = np.ones(_BLOCK), np.zeros(_BLOCK)
    for row in range(rows):
        events, count, end = times[series[row]], counts[series[row]], ends[series[row]]
        nu, b, theta = rate[row], jump[row], decay[row]
        total = g0 = g1 = g2 = h00 = h01 = h02 = h11 = h12 = h22 = 0.0
        state = change = waiting = last = 0.0
        for start in range(0, count, _BLOCK):
            size, block = min(_BLOCK, count - start), events[start:]
            logs[0] = -theta * (block[0] - last)
            for i in range(1, size):
                logs[i] = -theta * (block[i] - block[i - 1])
            exponentials(logs[:size], fading, intensity)
            for i in range(size):
                # Tied events wait to become parents until time has moved on.
                gap, last = block[i] - last, block[i]
                joining = waiting if gap > 0 else 0.0
                waiting += 1 - joining
                state = fading[i] * (state + joining)
                change = fading[i] * change - gap * state
                level[i], slope[i] = state, change
            for i in range(size):
                intensity[i] = max(nu + b * level[i], 1e-300)
            logarithms(intensity[:size], logs)
            for i in range(size):
                x = 1 / intensity[i]
                y, w = level[i] * x, b * slope[i] * x
                total, g0, g1, g2 = total + logs[i], g0 + x, g1 + y, g2 + w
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
