"""What an encoder may read of a batch: never a count after the cut-off."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Observation, pick
from torch_mbpp._core.tensors import resize_time
from torch_mbpp.data import Batch
from torch_mbpp.networks._season import Pattern

_RECENT = 7


@dataclass(frozen=True)
class History:
    """A batch lined up at each series' cut-off, so that the last column of the past is always the latest interval.

    Attributes:
        counts: ``(series, context)``, 0 where ``mask`` is false.
        mask: True where a count was observed: false on missing counts and before the series began.
        drivers: ``(series, drivers, context)``.
        future_drivers: ``(series, drivers, horizon)``. Unknown ones are held at their recent mean.
        known: The fraction of ``future_drivers`` that is known, ``(series,)``.
        lengths: Each series' number of intervals before the cut-off, which may exceed the context.
        level: The geometric mean of 1 + count over the last seven observed intervals, ``(series,)``.
        pattern: With a season, the ``logs`` of each step's factor, ``(series, season)``, and their ``noise``.
    """

    counts: Tensor
    mask: Tensor
    drivers: Tensor
    future_drivers: Tensor
    known: Tensor
    lengths: Tensor
    level: Tensor
    pattern: Pattern | None = None

    @classmethod
    def of(
        cls, batch: Batch, drivers: Sequence[str], context: int, horizon: int, known: bool = True, season: int = 0
    ) -> Self:
        """The last ``context`` intervals of a batch with a horizon, and the named drivers over ``horizon`` more.

        Unless they are ``known``, no driver is read after the cut-off.
        """
        future, lengths = batch.ahead, batch.lengths[:, None]
        index = lengths + torch.arange(-context, 0, device=lengths.device)
        begun, index = index >= 0, index.clamp_min(0)
        mask = pick(batch.mask, index) & begun
        recent = batch.mask & (batch.mask.flip(1).cumsum(1).flip(1) <= _RECENT)
        level = ((batch.counts.log1p() * recent).sum(1) / recent.sum(1).clamp_min(1)).exp()

        past = batch.counts.new_zeros(len(batch), len(drivers), context)
        ahead = batch.counts.new_zeros(len(batch), len(drivers), horizon)
        steps = future.steps[:, : horizon * known]
        for column, name in enumerate(drivers):
            values = _per_interval(future.drivers[name], future.grid)
            past[:, column] = pick(values, index) * begun
            ahead[:, column] = resize_time(pick(values, steps), horizon)
        # Drivers beyond the batch's horizon are unknown too.
        usual = past[..., -_RECENT:].sum(2) / begun[:, -_RECENT:].sum(1, keepdim=True).clamp_min(1)
        ahead[..., steps.shape[1] :] = usual[..., None]
        given = future.steps.shape[1] - future.filled.to(level.dtype) / max(len(drivers), 1)
        share = (given / horizon).clamp(0, 1) * (known and bool(drivers))
        counts = pick(batch.counts, index) * mask
        pattern = Pattern.of(counts, mask, season) if season else None
        return cls(counts, mask, past, ahead, share, batch.lengths, level, pattern)


def _per_interval(driver: Observation, grid: Grid) -> Tensor:
    return driver.counts if isinstance(driver, Counts) else driver.masses(grid)[:, grid.lead :]
