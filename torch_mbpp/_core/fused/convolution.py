"""The direct sums of ``numerics.convolution``, row by row."""

import numpy as np

from torch_mbpp._core.fused._compile import compiled


@compiled
def convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows, size = first.shape
    result, padded, sums = np.empty((rows, size)), np.zeros(2 * size + 64), np.empty(size + 32)
    for row in range(rows):
        padded[size : 2 * size] = second[row]
        sums[:] = 0
        # Four lags at a time, over whole vectors, so that no inner loop has a ragged end.
        for lag in range(0, size - size % 4, 4):
            a, b, c, d = first[row, lag], first[row, lag + 1], first[row, lag + 2], first[row, lag + 3]
            target, source = sums[lag:], padded[size - 3 :]
            for t in range((size - lag + 15) // 16 * 16):
                target[t] += a * source[t + 3] + b * source[t + 2] + c * source[t + 1] + d * source[t]
        for lag in range(size - size % 4, size):
            for t in range(size - lag):
                sums[lag + t] += first[row, lag] * second[row, t]
        result[row] = sums[:size]
    return result


@compiled
def resolvent(weights: np.ndarray) -> np.ndarray:
    rows, size = weights.shape
    result, scaled, sums = np.empty((rows, size)), np.zeros(size + 32), np.empty(size + 32)
    for row in range(rows):
        gain = 1 / (1 - weights[row, 0])
        for lag in range(1, size):
            scaled[lag - 1] = weights[row, lag] * gain
        sums[:] = 0
        sums[0] = gain
        for done in range(size - 1):
            value, target = sums[done], sums[done + 1 :]
            for t in range((size - done + 14) // 16 * 16):
                target[t] += value * scaled[t]
        result[row] = sums[:size]
    return result
