"""One pass over the events for the exponential Hawkes process with marks, or with a cascade's first events given."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import compiled


@compiled
def expand(
    values: np.ndarray,
    times: np.ndarray,
    levels: np.ndarray,
    counts: np.ndarray,
    ends: np.ndarray,
    is_seeded: np.ndarray,
    series: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """PP-LL, its gradient by ``values``, and the Fisher matrix Σ ∇λ·∇λᵀ/λ².

    ``values`` are the rows of rate, jump, decay, β and shift; an event's offspring are scaled by exp(β·level − shift).
    """
    size, rows = values.shape
    value, gradient, curvature = np.zeros(rows), np.zeros((size, rows)), np.zeros((size, size, rows))
    slopes = np.empty(size)
    for row in range(rows):
        own = series[row]
        nu, b, theta, beta, shift = values[0, row], values[1, row], values[2, row], values[3, row], values[4, row]
        # The sum of g·exp(−θ·age) over earlier events, and its derivatives by θ and β.
        state = change = tilt = 0.0
        waiting = waiting_tilt = total = total_tilt = last = 0.0
        for i in range(counts[own] + 1):
            time = times[own, i] if i < counts[own] else ends[own]
            # Tied events wait to become parents until time has moved on.
            if time > last or i == counts[own]:
                fading = math.exp(max(-theta * (time - last), -200.0))
                state, tilt = fading * (state + waiting), fading * (tilt + waiting_tilt)
                change = fading * change - (time - last) * state
                waiting, waiting_tilt, last = 0.0, 0.0, time
            if i == counts[own]:
                break
            g = math.exp(beta * levels[own, i] - shift)
            waiting, waiting_tilt = waiting + g, waiting_tilt + g * levels[own, i]
            total, total_tilt = total + g, total_tilt + g * levels[own, i]
            if time == 0 and is_seeded[own]:
                continue
            x = 1 / max(nu + b * state, 1e-300)
            value[row] += math.log(x)
            slopes[0], slopes[1], slopes[2] = x, state * x, b * change * x
            slopes[3], slopes[4] = b * tilt * x, -b * state * x
            for j in range(size):
                gradient[j, row] -= slopes[j]
                for k in range(size):
                    curvature[j, k, row] += slopes[j] * slopes[k]
        # The state at the end is the part of every event's offspring that is still to come.
        born = (total - state) / theta
        value[row] += nu * ends[own] + b * born
        gradient[0, row] += ends[own]
        gradient[1, row] += born
        gradient[2, row] -= b * (born + change) / theta
        gradient[3, row] += b * (total_tilt - tilt) / theta
        gradient[4, row] -= b * born
    return value, gradient, curvature
