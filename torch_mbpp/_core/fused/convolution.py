"""The direct sums of ``numerics.convolution``, row by row.

They take four lags at a time, over whole vectors, so a row has ``ROOM`` after its end.
"""

import numpy as np

from torch_mbpp._core.fused._compile import in_place, inner
from torch_mbpp._core.fused.divergence import VECTOR, whole_vectors

ROOM = 2 * VECTOR


def convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    result = np.empty_like(first)
    _convolve_rows(first, second, np.zeros((3, first.shape[1] + ROOM)), result)
    return result


def resolvent(weights: np.ndarray) -> np.ndarray:
    result = np.empty_like(weights)
    _resolve_rows(weights, np.zeros((2, weights.shape[1] + ROOM)), result)
    return result


@in_place
def _convolve_rows(first: np.ndarray, second: np.ndarray, scratch: np.ndarray, result: np.ndarray) -> None:
    rows, size = first.shape
    for row in range(rows):
        for t in range(size):
            scratch[0, t], scratch[1, t + 3] = first[row, t], second[row, t]
        convolve_row(scratch[0], scratch[1], size, scratch[2])
        for t in range(size):
            result[row, t] = scratch[2, t]


@in_place
def _resolve_rows(weights: np.ndarray, scratch: np.ndarray, result: np.ndarray) -> None:
    rows, size = weights.shape
    for row in range(rows):
        gain = 1 / (1 - weights[row, 0])
        for lag in range(1, size):
            scratch[0, lag] = weights[row, lag] * gain
        resolve_row(scratch[0], size, scratch[1])
        for t in range(size):
            result[row, t] = scratch[1, t] * gain


@inner
def convolve_row(first: np.ndarray, delayed: np.ndarray, length: int, out: np.ndarray) -> None:
    """``delayed`` is the second factor after three zeros. ``first`` is finite to a multiple of four."""
    for t in range(length + VECTOR):
        out[t] = 0.0
    for block in range((length + 3) >> 2):
        lag = 4 * block
        _add_four(first[lag], first[lag + 1], first[lag + 2], first[lag + 3], delayed, length - lag, out[lag:])


@inner
def resolve_row(weights: np.ndarray, length: int, out: np.ndarray) -> None:
    """Solves x = δ + weights∗x, without the weight at lag 0."""
    for t in range(length + VECTOR + 4):
        out[t] = 0.0
    out[0] = 1.0
    for block in range((length + 3) >> 2):
        t = 4 * block
        a = out[t]
        b = out[t + 1] = out[t + 1] + weights[1] * a
        c = out[t + 2] = out[t + 2] + weights[2] * a + weights[1] * b
        d = out[t + 3] = out[t + 3] + weights[3] * a + weights[2] * b + weights[1] * c
        _add_four(a, b, c, d, weights[1:], length - t - 4, out[t + 4 :])


@inner
def _add_four(a: float, b: float, c: float, d: float, source: np.ndarray, length: int, out: np.ndarray) -> None:
    for t in range(whole_vectors(length)):
        out[t] += a * source[t + 3] + b * source[t + 2] + c * source[t + 1] + d * source[t]
