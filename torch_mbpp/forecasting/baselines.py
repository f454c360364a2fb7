"""Forecasts that need no model. Each is ``(series, horizon)``, and NaN for a series with no observed count."""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError

WEEK = 7


def last_week(batch: Batch) -> Tensor:
    """Repeat the mean rate of the last seven observed training intervals."""
    recent = batch.mask & (batch.mask.flip(1).cumsum(1).flip(1) <= WEEK)
    rate = (batch.counts * recent).sum(1) / torch.where(recent, batch.edges.diff(), 0).sum(1)
    return rate[:, None] * batch.ahead.edges.diff()


def last_week_median(batch: Batch) -> Tensor:
    """Repeat the median rate of the last seven observed training intervals."""
    return recent_rates(batch).nanquantile(0.5, dim=1, keepdim=True) * batch.ahead.edges.diff()


def seasonal_naive(batch: Batch, season: int = WEEK) -> Tensor:
    """Repeat the latest observed rate at the same point of a season of so many intervals.

    A point that was never observed takes :func:`last_week`'s forecast.
    """
    if not isinstance(season, int) or season < 1:
        raise InputError(f"season must be a whole number of intervals, at least 1, but got {season!r}.")
    position = torch.arange(batch.counts.shape[1], device=batch.counts.device).expand_as(batch.counts)
    latest = position.new_full((len(batch), season), -1)
    latest = latest.scatter_reduce(1, position % season, torch.where(batch.mask, position, -1), "amax")
    source = latest.gather(1, batch.ahead.steps % season)
    rates = (batch.counts / batch.edges.diff()).gather(1, source.clamp_min(0))
    return torch.where(source >= 0, rates * batch.ahead.edges.diff(), last_week(batch))


def recent_rates(batch: Batch, count: int = WEEK) -> Tensor:
    """The rates of the last ``count`` observed intervals, latest first, padded with NaN."""
    return latest(batch.counts / batch.edges.diff(), batch.mask, count)


def latest(values: Tensor, mask: Tensor, count: int) -> Tensor:
    """Each row's last ``count`` values where ``mask`` is true, latest first, padded with NaN."""
    age = mask.flip(1).cumsum(1).flip(1) - 1
    slots = torch.where(mask & (age < count), age, count)
    return values.new_full((len(mask), count + 1), torch.nan).scatter(1, slots, values.expand_as(mask))[:, :count]
