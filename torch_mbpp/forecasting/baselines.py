"""Forecasts that need no model."""

import torch
from torch import Tensor

from torch_mbpp.data import Batch

WEEK = 7


def last_week(batch: Batch) -> Tensor:
    """Repeat the mean rate of the last seven observed training intervals: ``(series, horizon)``.

    A series with no observed count gets NaN.
    """
    recent = batch.mask & (batch.mask.flip(1).cumsum(1).flip(1) <= WEEK)
    rate = (batch.counts * recent).sum(1) / torch.where(recent, batch.edges.diff(), 0).sum(1)
    return rate[:, None] * batch._ahead.edges.diff()
