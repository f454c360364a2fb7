"""``CountLoss.expand`` for one series: a β-divergence's value, gradient and Fisher matrix."""

import math
from typing import NamedTuple

import numpy as np

from torch_mbpp._core.fused._compile import inner, logarithms

#: Time is padded to a multiple of this, so that no vectorised loop has a ragged end.
VECTOR = 16


class Counted(NamedTuple):
    """A batch, with time padded.

    Attributes:
        inputs: Each term's outside events, ``(series, terms, intervals)``.
        lengths: The intervals up to each series' last count with a weight.
        form: β, the shift, the least mean, and whether to solve for the mean's scale.
    """

    inputs: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray
    is_impulse: np.ndarray
    endogenous: bool
    form: tuple[float, float, float, bool]


def scratch_for(data: Counted) -> np.ndarray:
    """Rows for a model and its loss to work in. The first takes the mean."""
    return np.zeros((8, data.counts.shape[1] + 2 * VECTOR))


@inner
def whole_vectors(length: int) -> int:
    return (length + VECTOR - 1) & -VECTOR


@inner
def expand_divergence(
    columns: np.ndarray,
    scratch: np.ndarray,
    observed: np.ndarray,
    weight: np.ndarray,
    length: int,
    form: tuple[float, float, float, bool],
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> tuple[float, float]:
    """From the mean and its derivatives ``columns``, both finite on the padding. Returns the value and the scale."""
    beta, shift, eps, rescale = form
    size, scale, value = whole_vectors(length), 1.0, 0.0
    mean, information, residual, ratio, logs = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    if rescale:
        above = below = 0.0
        for t in range(size):
            pull = weight[t] * _precision(_inverse(mean[t] + shift, eps), beta) * mean[t]
            above += pull * observed[t]
            below += pull * mean[t]
        scale = 1.0 if math.isnan(above / below) else min(max(above / below, 1e-30), 1e30)
    for t in range(size):
        inverse = _inverse(scale * mean[t] + shift, eps)
        information[t] = weight[t] * _precision(inverse, beta)
        ratio[t] = max(observed[t] + shift, 1e-30) * inverse
    for t in range(size):
        residual[t] = scale * mean[t] - observed[t]
    if beta == 2:
        for t in range(size):
            value += weight[t] * residual[t] * residual[t] / 2
    else:
        logarithms(ratio[:size], logs[:size])
        for t in range(size):
            # Adding the mean unfloored as well lets a NaN or an overflow in it show.
            expected = max(scale * mean[t] + shift, eps) + 0 * mean[t]
            by_count = (observed[t] + shift) * (logs[t] - 1) + expected
            value += weight[t] * (by_count if beta == 1 else ratio[t] - logs[t] - 1 + 0 * expected)
    for q in range(len(columns)):
        # Sums in threes share their loads, and the last ones repeat the diagonal.
        for first in range(-1, q + 1, 3):
            second, third = min(first + 1, q), min(first + 2, q)
            own, x, y, z = columns[q], residual if first < 0 else columns[first], columns[second], columns[third]
            a = b = c = 0.0
            for t in range(size):
                weighted = own[t] * information[t]
                a += weighted * x[t]
                b += weighted * y[t]
                c += weighted * z[t]
            if first < 0:
                gradient[q] = a * scale
            else:
                curvature[q, first] = curvature[first, q] = a * scale * scale
            curvature[q, second] = curvature[second, q] = b * scale * scale
            curvature[q, third] = curvature[third, q] = c * scale * scale
    return value, scale


@inner
def _inverse(mean: float, eps: float) -> float:
    return 1 / (eps if mean < eps else mean)


@inner
def _precision(inverse: float, beta: float) -> float:
    return 1.0 if beta == 2 else inverse if beta == 1 else inverse * inverse
