"""The flat line that every forecast's distribution is compared with."""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.forecasting.baselines import recent_rates
from torch_mbpp.forecasting.paths import SamplePaths

_STARTS, _MEMORY = 50, 104


def flat_line(batch: Batch) -> tuple[Tensor, SamplePaths]:
    """Repeat the last observed rate; and paths about that, which learn nothing but how much the series moves.

    Each repeats the changes in √rate that followed one of 50 points among the last 104 counts, as they were or
    mirrored. Beyond half of those counts, the changes grow as a random walk's.
    """
    rates, widths = recent_rates(batch, _MEMORY), batch.ahead.edges.diff()
    roots, seen = rates.sqrt(), (~rates.isnan()).sum(1)[:, None, None]
    steps = torch.arange(1, widths.shape[1] + 1, device=rates.device)
    reach = (seen // 2).clamp_max(len(steps))
    lags, spots = steps.minimum(reach), torch.arange(_STARTS, device=rates.device)[:, None]
    ages = reach + (seen - reach) * (2 * spots + 1) // (2 * _STARTS)
    later = roots.gather(1, (ages - lags).flatten(1)).unflatten(1, (_STARTS, -1))
    changes = (later - roots.gather(1, ages[..., 0])[..., None]) * (steps.to(rates) / lags.clamp_min(1)).sqrt()
    paths = torch.cat([changes, -changes, 0 * changes[:, :1]], 1).add_(roots[:, :1, None])
    return rates[:, :1] * widths, SamplePaths(paths.clamp_min_(0).square_().mul_(widths[:, None]).round_())
