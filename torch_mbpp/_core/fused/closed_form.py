"""One pass per series for a β-divergence of the closed form: its value, gradient and Fisher matrix."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import compiled, logarithms


@compiled
def expand(
    values: np.ndarray,
    chain: np.ndarray,
    series: np.ndarray,
    inputs: np.ndarray,
    is_impulse: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    endogenous: bool,
    rescale: bool,
    beta: float,
    shift: float,
    eps: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """As ``closed_form._sensitivities`` followed by ``CountLoss._expand``.

    ``values`` holds aΔ, bΔ and each term's weight, by row. ``inputs`` is ``(series, terms, intervals)``.
    """
    quantities, leaves, rows = chain.shape
    size = counts.shape[1]
    value, scale = np.empty(rows), np.ones(rows)
    gradient, curvature = np.zeros((leaves, rows)), np.zeros((leaves, leaves, rows))
    columns = np.empty((quantities, size))
    mean, first, second, third = np.empty(size), np.empty(size), np.ones(size), np.empty(size)
    pull, matrix, half = np.empty(quantities), np.empty((quantities, quantities)), np.empty(quantities)
    for row in range(rows):
        observed, weight, length = counts[series[row]], weights[series[row]], size
        while length > 0 and weight[length - 1] == 0:
            length -= 1
        _sensitivities(
            values[:, row], inputs[series[row]], is_impulse, length, endogenous, mean, columns, first, second
        )
        if rescale:
            _information(mean, weight, 1.0, length, beta, shift, eps, first)
            above = below = 0.0
            for t in range(length):
                above += first[t] * mean[t] * observed[t]
                below += first[t] * mean[t] * mean[t]
            ratio = above / below
            scale[row] = 1.0 if math.isnan(ratio) else min(max(ratio, 1e-30), 1e30)
        factor = scale[row]
        value[row] = _divergence(mean, observed, weight, factor, length, beta, shift, eps, second, third)
        _information(mean, weight, factor, length, beta, shift, eps, first)
        for q in range(quantities):
            total = 0.0
            for t in range(length):
                second[t] = columns[q, t] * first[t]
                total += second[t] * (factor * mean[t] - observed[t])
            pull[q] = total * factor
            for other in range(q + 1):
                total = 0.0
                for t in range(length):
                    total += second[t] * columns[other, t]
                matrix[q, other] = matrix[other, q] = total * factor * factor
        for p in range(leaves):
            half[:] = 0
            for q in range(quantities):
                link = chain[q, p, row]
                if link != 0:
                    gradient[p, row] += link * pull[q]
                    for other in range(quantities):
                        half[other] += link * matrix[q, other]
            for other in range(p + 1):
                total = 0.0
                for q in range(quantities):
                    total += half[q] * chain[q, other, row]
                curvature[p, other, row] = curvature[other, p, row] = total
    return value, gradient, curvature, scale


@compiled
def _sensitivities(
    values: np.ndarray,
    inputs: np.ndarray,
    is_impulse: np.ndarray,
    length: int,
    endogenous: bool,
    mean: np.ndarray,
    columns: np.ndarray,
    spread: np.ndarray,
    state: np.ndarray,
) -> None:
    z, gain = values[0], values[1]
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
    decay, slope1, slope2, own = math.exp(z), p1 - p2, p2 - 2 * p3, 0.0 if endogenous else 1.0
    spread[:], state[:], mean[:] = 0, 0, 0
    for term in range(len(inputs)):
        amplitude, source, column = values[2 + term], inputs[term], columns[2 + term]
        flow = 0.0 if is_impulse[term] else 1.0
        level = source[0] * (1 - flow)
        for t in range(length):
            column[t] = level
            # Far below any count, and just above the denormal numbers, which are very slow.
            level = decay * level + (flow * p1 * source[t] + 1e-200)
        for t in range(length):
            state[t] += amplitude * column[t]
            spread[t] += amplitude * flow * source[t]
            column[t] = gain * p1 * column[t] + (flow * gain * p2 + own) * source[t]
            mean[t] += amplitude * column[t]
    level = 0.0
    for t in range(length):
        columns[0, t] = gain * (p1 * level + slope1 * state[t] + slope2 * spread[t])
        columns[1, t] = p1 * state[t] + p2 * spread[t]
        level = decay * level + (decay * state[t] + slope1 * spread[t])


@compiled
def _information(
    mean: np.ndarray,
    weight: np.ndarray,
    factor: float,
    length: int,
    beta: float,
    shift: float,
    eps: float,
    out: np.ndarray,
) -> None:
    for t in range(length):
        inverse = 1 / max(factor * mean[t] + shift, eps)
        out[t] = weight[t] * (1.0 if beta == 2 else inverse if beta == 1 else inverse * inverse)


@compiled
def _divergence(
    mean: np.ndarray,
    observed: np.ndarray,
    weight: np.ndarray,
    factor: float,
    length: int,
    beta: float,
    shift: float,
    eps: float,
    ratio: np.ndarray,
    logs: np.ndarray,
) -> float:
    total = 0.0
    if beta == 2:
        for t in range(length):
            total += weight[t] * (factor * mean[t] - observed[t]) ** 2 / 2
        return total
    for t in range(length):
        ratio[t] = max(observed[t] + shift, 1e-30) / max(factor * mean[t] + shift, eps)
    logarithms(ratio, logs)
    for t in range(length):
        # Adding the mean unfloored as well lets a NaN or an overflow in it show.
        expected = max(factor * mean[t] + shift, eps) + 0 * mean[t]
        by_count = (observed[t] + shift) * (logs[t] - 1) + expected
        total += weight[t] * (by_count if beta == 1 else ratio[t] - logs[t] - 1 + 0 * expected)
    return total
