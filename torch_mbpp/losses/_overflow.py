"""An expected count too large to hold costs +inf, where the formulas would give inf − inf."""

import torch
from torch import Tensor


def is_huge(mean: Tensor) -> Tensor:
    """Whether its square overflows."""
    return mean > torch.finfo(mean.dtype).max ** 0.5


def weighted(losses: Tensor, mean: Tensor, weights: Tensor) -> Tensor:
    """``losses * weights``, but +inf where ``mean`` overflowed them, or 0 if that count has no weight."""
    overflowed = is_huge(mean) & ~losses.isfinite()
    return (torch.where(overflowed, 0, losses) * weights).masked_fill(overflowed & (weights > 0), torch.inf)
