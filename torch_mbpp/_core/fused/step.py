"""``fitting._step.boxed_step`` and the fall that it predicts, problem by problem."""

import numpy as np

from torch_mbpp._core.fused._compile import compiled

# Problems in one block are the lanes of the vector instructions.
_BLOCK = 128


@compiled
def boxed_step(
    gradient: np.ndarray, curvature: np.ndarray, damping: np.ndarray, low: np.ndarray, high: np.ndarray, rounds: int
) -> np.ndarray:
    size, rows = gradient.shape
    step = np.zeros((size, rows))
    system, free, factor = np.empty((size, size + 1, _BLOCK)), np.empty((size, _BLOCK)), np.empty(_BLOCK)
    for start in range(0, rows, _BLOCK):
        stop = min(start + _BLOCK, rows)
        count, damp = stop - start, damping[start:stop]
        for i in range(size):
            slope, own, down, up = (
                gradient[i, start:stop],
                curvature[i, i, start:stop],
                low[i, start:stop],
                high[i, start:stop],
            )
            for r in range(count):
                held = ((down[r] >= 0) & (slope[r] > 0)) | ((up[r] <= 0) & (slope[r] < 0))
                free[i, r] = 0.0 if held | (own[r] <= 0) | (down[r] >= up[r]) else 1.0
        for _ in range(rounds):
            for i in range(size):
                slope, moved = gradient[i, start:stop], step[i, start:stop]
                for j in range(size):
                    entry, same = curvature[i, j, start:stop], 1.0 if i == j else 0.0
                    for r in range(count):
                        system[i, j, r] = entry[r] * (1 + same * damp[r]) if free[i, r] else same
                for r in range(count):
                    system[i, size, r] = -slope[r] if free[i, r] else moved[r]
            _eliminate(system, factor, count)
            changed = 0.0
            for i in range(size):
                moved, down, up = step[i, start:stop], low[i, start:stop], high[i, start:stop]
                for r in range(count):
                    wanted = system[i, size, r]
                    moved[r] = down[r] if wanted < down[r] else up[r] if wanted > up[r] else wanted
                    still = free[i, r] if moved[r] == wanted else 0.0
                    changed += free[i, r] - still
                    free[i, r] = still
            if not changed:
                break
    return step


@compiled
def _eliminate(system: np.ndarray, factor: np.ndarray, count: int) -> None:
    size = len(system)
    for column in range(size):
        for r in range(count):
            factor[r] = 1 / system[column, column, r]
        for j in range(column + 1, size + 1):
            pivot = system[column, j]
            for r in range(count):
                pivot[r] *= factor[r]
            for i in range(size):
                if i != column:
                    target, below = system[i, j], system[i, column]
                    for r in range(count):
                        target[r] -= below[r] * pivot[r]
