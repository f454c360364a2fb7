"""A predictive distribution as sample paths. Every summary comes from the same paths, so they agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting.calibration import LEVELS

#: From a batch with a horizon, a number of paths and a seed, to whole counts ``(series, paths, horizon)`` on the CPU.
Sampler = Callable[[Batch, int, int], Tensor]

_MOST_PATHS, _FEWEST_PATHS, _ENOUGH_DRAWS = 2000, 200, 2_000_000


@dataclass(frozen=True, repr=False)
class SamplePaths:
    """Possible futures of some series.

    Attributes:
        counts: ``(series, paths, horizon)``. A series without a forecast has NaN, and a path that overflows infinity.

    Example:
        >>> paths = SamplePaths(torch.tensor([[[1.0, 2.0], [3.0, 4.0], [5.0, 8.0], [7.0, 90.0]]]))
        >>> paths.forecast().tolist(), paths.chance_above(5).tolist(), paths.totals().quantiles([0.5]).item()
        ([[4.0, 6.0]], [[0.25, 0.5]], 7.0)
    """

    counts: Tensor

    def __post_init__(self) -> None:
        if not isinstance(self.counts, Tensor) or self.counts.ndim != 3 or 0 in self.counts.shape[1:]:
            raise InputError("Sample paths must be a tensor (series, paths, horizon), with at least one path and step.")

    def __repr__(self) -> str:
        return "SamplePaths({} series, {} paths, {} steps)".format(*self.counts.shape)

    def forecast(self) -> Tensor:
        """A typical future, ``(series, horizon)``: its total up to each step is the mean of the middle half of theirs.

        A few paths that take off would decide the mean of all, and the median of sparse counts is 0 at every step.
        It is kept within each step's 90% interval, give or take one event.
        """
        count = self.counts.shape[1]
        so_far = _in_order(self.counts.cumsum(2))[..., count // 4 : count - count // 4].mean(2)
        typical = so_far.diff(prepend=so_far.new_zeros(len(so_far), 1)).where(so_far != torch.inf, torch.inf)
        low, high = self.quantiles((0.05, 0.95)).unbind(2)
        return typical.clamp(low, high.clamp_min(1))

    def quantiles(self, levels: Sequence[float] = LEVELS) -> Tensor:
        """Of each step's count, ``(series, horizon, levels)``. Each is one of the paths' own counts."""
        if np.ndim(levels) != 1 or not len(levels) or not all(0 < level < 1 for level in levels):
            raise InputError(f"levels must be a list of numbers between 0 and 1, such as [0.1, 0.9], not {levels!r}.")
        return self._sorted[..., [max(math.ceil(level * self.counts.shape[1] - 1e-9) - 1, 0) for level in levels]]

    def total_quantiles(self, levels: Sequence[float] = LEVELS) -> Tensor:
        """Of each series' total over the horizon, ``(series, levels)``."""
        return self.totals().quantiles(levels)[:, 0]

    def chance_above(self, threshold: Any) -> Tensor:
        """That each step's count is above ``threshold``, ``(series, horizon)``. Give a number, or one per series."""
        limit = torch.as_tensor(threshold).to(self.counts).reshape(-1, 1, 1)
        if len(limit) not in (1, len(self.counts)) or limit.isnan().any():
            raise InputError(f"threshold must be a number, or one for each of the {len(self.counts)} series.")
        return (self.counts > limit).to(self.counts).mean(1).masked_fill(self.counts[:, 0].isnan(), torch.nan)

    def totals(self) -> Self:
        """Each path's total, as one step."""
        return type(self)(self.counts.sum(2, keepdim=True))

    def peaks(self) -> Self:
        """Each path's largest count, as one step."""
        return type(self)(self.counts.amax(2, keepdim=True))

    def summed(self, rows: Any = None) -> Self:
        """The sum over all series or over some ``rows``, step by step, as one series.

        Series move together only as far as the model says, as by a shared drift. Without that, the sum of series that
        do move together gets too narrow an interval.
        """
        return type(self)((self.counts if rows is None else self.counts[torch.as_tensor(rows)]).sum(0, keepdim=True))

    @cached_property
    def _sorted(self) -> Tensor:
        return _in_order(self.counts)


def _in_order(counts: Tensor) -> Tensor:
    """``(series, horizon, paths)``, sorted. NumPy's vectorised sort is many times faster than torch's."""
    by_step = counts.detach().mT.cpu().numpy().copy()
    by_step.sort(axis=2)
    return torch.from_numpy(by_step).to(counts.device)


def default_paths(series: int, horizon: int) -> int:
    """Large panels get fewer, since their scores are means over many series."""
    return min(_MOST_PATHS, max(_FEWEST_PATHS, _ENOUGH_DRAWS // (series * horizon) // 100 * 100))
