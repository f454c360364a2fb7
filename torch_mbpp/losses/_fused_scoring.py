"""The conditional loss, its score and its Fisher information, summed in one compiled pass over the filter's moments."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.losses.objective import Expansion
from torch_mbpp.observations.distributions import cluster_log_prob, cluster_scores


def fused_expansion(moments: Tensor, nudges: Tensor, batch: Batch) -> Expansion:
    """From what ``Filter.nudged`` gives, on the CPU."""
    from torch_mbpp._core.fused.one_stream import in_triangle
    from torch_mbpp._core.fused.scan import Scan

    leaves, (rows, length) = len(nudges), batch.counts.shape
    inputs = {
        "moments": moments[..., batch.grid.lead :].permute(2, 3, 1, 0),
        "per_nudge": nudges.reciprocal().T[:, None],
        "count": batch.counts,
        "weight": batch.effective_weights,
    }
    totals, no_outputs = np.zeros((rows, 1 + leaves * (leaves + 3) // 2)), np.empty((0, rows, length))
    scan = Scan(_add_interval, None, totals, {name: part.detach().numpy() for name, part in inputs.items()}, no_outputs)
    scan.run(np.zeros(rows, np.int64), batch.lengths.numpy())
    sums = torch.from_numpy(scan[:])
    return Expansion(sums[0], sums[1 : 1 + leaves], sums[1 + leaves + in_triangle(leaves)])


def _add_interval(_: None, totals: Any, moments: Any, per_nudge: Any, count: Any, weight: Any) -> tuple[list, list]:
    (mean, variance), (by_mean, by_variance) = moments[:, 0], (moments[:, 1:] - moments[:, :1]) * per_nudge
    by_variance = np.array([variance.if_below(mean, *pair) for pair in zip(by_mean, by_variance, strict=True)])
    # A prediction may overflow in a gap, where it counts for nothing.
    minus_weight = 0 - weight
    mean, variance = (minus_weight.if_below(0, part, 1) for part in (mean, variance.clamp_min(mean)))
    slopes = (np.array([minus_weight.if_below(0, slope, 0) for slope in part]) for part in (by_mean, by_variance))
    scores, first, second = cluster_scores(mean, variance, count, *slopes)
    rows, columns = np.tril_indices(len(scores))
    information = (weight * first)[rows] * first[columns] + (weight * second)[rows] * second[columns]
    terms = [0 - weight * cluster_log_prob(mean, variance, count), *(0 - weight * scores), *information]
    return list(totals + np.array(terms)), []
