"""The filter of a small system fused with its sensitivities, and with the counts' score and Fisher information.

The system's own parts are differenced. The recursion is differentiated exactly, and nothing is written out by interval.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.fused.duals import duals
from torch_mbpp._core.fused.one_stream import Layout, in_triangle, step
from torch_mbpp._core.fused.scan import Scan
from torch_mbpp.observations.distributions import cluster_log_prob, cluster_scores
from torch_mbpp.processes.filter.carried import laid_out
from torch_mbpp.processes.filter.system import System

_DATA = ("report", "seen")


def scored(system: System, nudges: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood ``(series,)``, its gradient ``(leaves, series)`` and the information.

    Args:
        system: Its rows are the series, and then the series again with each leaf nudged.
        nudges: ``(leaves, series)``.
        weights: Of each interval's term, ``(series, intervals)``.
    """
    (leaves, rows), sizes = nudges.shape, nudges.numpy()
    layout, start, inputs, tables = laid_out(system)
    inputs = {name: _sloped(part[:rows] if name in _DATA else part, sizes) for name, part in inputs.items()}
    tables = {name: _sloped(part, sizes) for name, part in tables.items()}
    carried = np.pad(_sloped(start[:, None], sizes).reshape(rows, -1), [(0, 0), (0, 1 + leaves * (leaves + 3) // 2)])
    inputs["importance"], no_outputs = weights.numpy(), np.empty((0, *weights.shape))
    scan = Scan(_add_interval, (layout, leaves), carried, inputs, no_outputs, tables, system.kind[:rows].numpy())
    scan.run(np.zeros(rows, np.int64), system.lengths[:rows].numpy())
    sums = torch.from_numpy(scan[start.shape[1] * (1 + leaves) :])
    return sums[0], sums[1 : 1 + leaves], sums[1 + leaves + in_triangle(leaves)]


def _sloped(part: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    """For the series alone, with a last axis for the value and then any slopes."""
    leaves, rows = nudges.shape
    if len(part) <= rows or not part.strides[0]:
        return part[:rows, ..., None]
    sets = (part if part.strides[1] else part[:, :1]).reshape(1 + leaves, rows, -1)
    found = sets - sets[0]
    found[0] = sets[0]
    found[1:] /= nudges[..., None]
    return found.transpose(1, 2, 0).reshape(rows, -1, *part.shape[2:], 1 + leaves)


def _add_interval(settings: tuple[Layout, int], carried: Any, importance: Any, **parts: Any) -> tuple[list, list]:
    layout, leaves = settings
    rows, columns = np.tril_indices(leaves)
    own, totals = np.split(carried, [-1 - leaves - len(rows)])
    before, parts = duals(own.reshape(-1, 1 + leaves), leaves), {name: duals(x, leaves) for name, x in parts.items()}
    after, (mean, variance) = step(layout, before, **parts)
    # What no later interval reads is left as it was, and so is never worked out.
    is_read = np.array([any(entry.known != 0 for entry in column) for column in parts["transition"].T])
    is_read |= len(parts["evidence"]) > 0
    moves = [*is_read, *np.outer(is_read, is_read)[np.tril_indices(layout.size)], parts["fall_per_event"].known != 0]
    kept = [number for one in np.where(moves, after, before) for number in (one.value, *one.slopes)]

    # A prediction may overflow in a gap, where it counts for nothing.
    mean, variance = ((0 - parts["seen"]).if_below(0, part, 1) for part in (mean, variance.clamp_min(mean)))
    law = mean.value, variance.value, parts["report"].value
    scores, first, second = cluster_scores(*law, mean.slopes, variance.slopes)
    terms = [cluster_log_prob(*law), *scores, *(first[rows] * first[columns] + second[rows] * second[columns])]
    return [*kept, *(totals + importance * np.array(terms))], []
