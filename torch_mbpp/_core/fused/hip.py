"""``RecursiveCompensator._responses`` for HIP's recursion with the power law, series by series."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import exponentials, inner, logarithms
from torch_mbpp._core.fused.convolution import convolve_row, resolve_row
from torch_mbpp._core.fused.divergence import Counted, whole_vectors


@inner
def power_law_columns(
    position: np.ndarray, lags: int, data: Counted, series: int, columns: np.ndarray, scratch: np.ndarray
) -> None:
    """The mean and its derivatives by the kernel's mass over ``lags`` lags, log θ, log c and each term's weight."""
    mass, theta, c = position[0], math.exp(position[1]), math.exp(position[2])
    length = data.lengths[series]
    size, reach = whole_vectors(length), whole_vectors(lags)
    mean, shares, by_theta, by_c = scratch[0], scratch[1], scratch[2], scratch[3]
    response, delayed, sums, spare = scratch[4], scratch[5], scratch[6], scratch[7]

    # Each lag's share of the mass, and the slopes of its logarithm, from lag 1.
    for t in range(reach):
        spare[t] = 1 + t / (1 + c)
    logarithms(spare[:reach], by_theta[:reach])
    for t in range(reach):
        by_c[t] = -(1 + theta) * c / (1 + c) / spare[t]
        spare[t] = -(1 + theta) * by_theta[t]
    exponentials(spare[:reach], shares[:reach], sums[:reach])
    total = theta_centre = c_centre = 0.0
    for t in range(lags):
        total += shares[t]
        theta_centre += shares[t] * by_theta[t]
        c_centre += shares[t] * by_c[t]
    theta_centre, c_centre = theta_centre / total, c_centre / total
    for t in range(reach):
        shares[t] /= total
        by_theta[t] = mass * shares[t] * theta * (theta_centre - by_theta[t])
        by_c[t] = mass * shares[t] * (by_c[t] - c_centre)
    for t in range(size):
        spare[t + 1], mean[t] = mass * shares[t], 0.0
    resolve_row(spare, length, response)

    delayed[0] = delayed[1] = delayed[2] = 0.0
    _delay(response, length, delayed)
    for term in range(len(position) - 3):
        source, column = data.inputs[series, term], columns[3 + term]
        changes = 0
        for t in range(1, length):
            changes += source[t] != source[1]
        if changes:
            convolve_row(source, delayed, length, sums)
        else:
            # A first burst and a steady rate need only a running sum.
            running = 0.0
            for t in range(length):
                sums[t] = source[0] * response[t] + source[1] * running
                running += response[t]
        for t in range(size):
            column[t] = sums[t] if t < length else 0.0
            mean[t] += position[3 + term] * column[t]

    # From x = s + w∗x, a change dw changes x by dw∗(x + its offspring).
    convolve_row(mean, delayed, length, sums)
    _delay(sums, length, delayed)
    for k in range(3):
        if k == 0 and mass > 0.01:
            # w∗(x + its offspring) is that offspring, unless it is so few that it is lost in rounding.
            for t in range(length - 1):
                spare[t] = (sums[t + 1] - mean[t + 1]) / mass
        else:
            convolve_row(scratch[1 + k], delayed, length, spare)
        columns[k, 0] = 0.0
        for t in range(size - 1):
            columns[k, t + 1] = spare[t] if t + 1 < length else 0.0


@inner
def _delay(values: np.ndarray, length: int, out: np.ndarray) -> None:
    for t in range(length):
        out[t + 3] = values[t]
