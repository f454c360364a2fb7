"""The repeating pattern in a series' own recent counts."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# In log count. A burst is no part of the pattern.
_LARGEST_DEVIATION = 0.5
# Each season counts this much of the one after it.
_MEMORY = 0.8


@dataclass(frozen=True)
class Pattern:
    """Deviations of log(1 + count) from its moving mean over one season.

    Attributes:
        logs: The usual deviation at each step of the next season, ``(series, season)``. They add up to 0.
        noise: How far the deviations were from those, ``(series,)``.
    """

    logs: Tensor
    noise: Tensor

    @classmethod
    def of(cls, counts: Tensor, mask: Tensor, season: int) -> Self:
        """Both end at the cut-off. A window with a gap is left out, since its mean would hold some of the pattern."""
        windows, is_whole = counts.log1p().unfold(1, season, 1), mask.unfold(1, season, 1).all(2)
        deviations = (windows[..., season // 2] - windows.mean(2)).clamp(-_LARGEST_DEVIATION, _LARGEST_DEVIATION)
        steps = torch.arange(windows.shape[1], device=counts.device) + season // 2 - counts.shape[1]
        weights = is_whole * _MEMORY ** (-steps.to(counts.dtype) / season)
        phases = torch.nn.functional.one_hot(steps % season, season).to(counts.dtype)
        # The added 1 draws the pattern of a short history towards none.
        logs = (weights * deviations) @ phases / (weights @ phases + 1)
        logs = logs - logs.mean(1, keepdim=True)
        return cls(logs, (weights * (deviations - logs @ phases.T).abs()).sum(1) / (weights.sum(1) + 1))

    def factors(self, strength: Tensor, horizon: int) -> Tensor:
        """``(series, horizon)``. At a ``strength`` of 1 the pattern goes on as it was seen."""
        phases = torch.arange(horizon, device=self.logs.device) % self.logs.shape[1]
        return (strength[:, None] * self.logs[:, phases]).exp()
