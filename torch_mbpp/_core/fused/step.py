"""``fitting._step``, problem by problem."""

import numpy as np

from torch_mbpp._core.fused._compile import in_place, inner
from torch_mbpp._core.search_rules import ROUNDS


def boxed_steps(
    gradient: np.ndarray, curvature: np.ndarray, damping: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Problems are the first dimension."""
    steps = np.empty_like(gradient)
    _each(gradient, curvature, damping, low, high, steps, *step_scratch(gradient.shape[1]))
    return steps


def step_scratch(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty((size, size + 1)), np.empty(size, dtype=np.uint64)


@in_place
def _each(
    gradient: np.ndarray,
    curvature: np.ndarray,
    damping: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    steps: np.ndarray,
    system: np.ndarray,
    free: np.ndarray,
) -> None:
    for row in range(len(steps)):
        boxed_step(gradient[row], curvature[row], damping[row], low[row], high[row], steps[row], system, free)


@inner
def boxed_step(
    gradient: np.ndarray,
    curvature: np.ndarray,
    damping: float,
    low: np.ndarray,
    high: np.ndarray,
    step: np.ndarray,
    system: np.ndarray,
    free: np.ndarray,
) -> None:
    size, count = len(gradient), 0
    for i in range(size):
        step[i] = 0
        held = (low[i] >= 0 and gradient[i] > 0) or (high[i] <= 0 and gradient[i] < 0)
        if not (held or curvature[i, i] <= 0 or low[i] >= high[i]):
            free[count] = i
            count += 1
    for attempt in range(ROUNDS):
        # The free coordinates' equations are L·D·Lᵀ, with L below the diagonal, L·D above it and 1/D on it.
        for a in range(count):
            i = free[a]
            pull, pivot = -gradient[i], curvature[i, i] * (1 + damping)
            for k in range(size):
                pull -= curvature[i, k] * step[k]
            for b in range(a):
                entry = curvature[i, free[b]]
                for k in range(b):
                    entry -= system[k, a] * system[b, k]
                system[b, a], system[a, b] = entry, entry * system[b, b]
                pivot -= entry * system[a, b]
                pull -= system[a, b] * system[b, size]
            system[a, a], system[a, size] = 1 / pivot, pull
        for a in range(count - 1, -1, -1):
            system[a, size] *= system[a, a]
            for b in range(a + 1, count):
                system[a, size] -= system[b, a] * system[b, size]
        inside = 0
        for a in range(count):
            i, wanted = free[a], system[a, size]
            step[i] = low[i] if wanted < low[i] else high[i] if wanted > high[i] else wanted
            if step[i] == wanted:
                free[inside] = i
                inside += 1
        if inside == count or attempt == ROUNDS - 1:
            break
        count = inside
        for a in range(count):
            step[free[a]] = 0


@inner
def predicted_fall(gradient: np.ndarray, curvature: np.ndarray, step: np.ndarray) -> float:
    total = 0.0
    for i in range(len(step)):
        slope = gradient[i] + curvature[i, i] * step[i] / 2
        for j in range(i):
            slope += curvature[i, j] * step[j]
        total -= step[i] * slope
    return total
