"""``count_scores._summed`` for the generalised Poisson distribution, count by count."""

import math

import numpy as np

from torch_mbpp._core.fused._compile import exponentials, in_place, logarithms

# From here on, Stirling's series is exact to rounding.
_STIRLING = 12.0


def summed(arguments: np.ndarray) -> np.ndarray:
    """A row of ``arguments`` is the mean, variance, observed count, lowest count, span and number of cells."""
    scores = np.empty(len(arguments))
    _summed(arguments, np.empty((7, int(arguments[:, 5].max(initial=0)) + 1)), scores)
    return scores


@in_place
def _summed(arguments: np.ndarray, scratch: np.ndarray, scores: np.ndarray) -> None:
    bounds, widths, totals, afters = scratch[0], scratch[1], scratch[2], scratch[3]
    logs, log_afters, masses = scratch[4], scratch[5], scratch[6]
    for row in range(len(scores)):
        own = arguments[row]
        mean, observed, low, cells = own[0], own[2], own[3], int(own[5])
        roots, spare = math.sqrt(mean / own[1]), max(own[4] - cells, 0.0)
        for k in range(cells + 1):
            share = k / cells
            bounds[k] = low + k + np.floor(spare * (share if low > 0 else (share * share) * (share * share)))
        for k in range(cells):
            widths[k] = bounds[k + 1] - bounds[k]
            middle = bounds[k] + (widths[k] - 1) / 2
            totals[k], afters[k] = mean * roots + middle * (1 - roots), middle + 1
        logarithms(totals[:cells], logs[:cells])
        logarithms(afters[:cells], log_afters[:cells])
        for k in range(cells):
            x, q = afters[k], 1 / (afters[k] * afters[k])
            series = x * q * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188))))
            masses[k] = (x - 0.5) * log_afters[k] - x + 0.9189385332046728 + series
        for k in range(cells):
            if afters[k] >= _STIRLING:
                break
            masses[k] = math.lgamma(afters[k])
        for k in range(cells):
            logs[k] = (afters[k] - 2) * logs[k] - totals[k] - masses[k]
        peak = -math.inf
        for k in range(cells):
            peak = logs[k] if logs[k] > peak else peak
        for k in range(cells):
            logs[k] -= peak
        exponentials(logs[:cells], masses[:cells], totals[:cells])
        total = score = 0.0
        for k in range(cells):
            total += masses[k] * widths[k]
            totals[k] = total
        for k in range(cells):
            below = (totals[k] - masses[k] * (widths[k] - 1) / 2) / total
            reached = min(max(bounds[k + 1] - observed, 0.0), widths[k])
            score += (widths[k] - reached) * below * below + reached * (1 - below) * (1 - below)
        scores[row] = score + max(low - observed, 0.0) + max(observed - bounds[cells], 0.0)
