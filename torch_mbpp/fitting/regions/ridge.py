"""Moves that follow the curved ridge between r and the amplitudes that it multiplies.

Where all events fall in one season, the counts tell kappa·r well, but not kappa from r. A straight move soon leaves
that ridge. So a move is straight in kappa·r, with log r at its mean over the events.
"""

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch
from torch_mbpp.fitting.regions.space import RegionSpace


def leverage_on_ratio(space: RegionSpace, batch: Batch, common: Tensor) -> Tensor:
    """The slope of that mean of log r by each coordinate."""
    parents = batch.counts[:, :-1] / batch.counts[:, :-1].sum().clamp_min(1e-9)
    with recording_gradients():
        leaf = common.clone().requires_grad_()
        ratio = space.at(leaf, common.new_zeros(len(batch), len(space.pooled))).system(batch).ratio
        mean = (parents * ratio[:, 1:].log()).sum()
        return torch.autograd.grad(mean, leaf)[0] if mean.requires_grad else torch.zeros_like(common)


class Ridge:
    """An amplitude's coordinate is its inverse hyperbolic sine."""

    def __init__(self, space: RegionSpace, leverage: Tensor) -> None:
        self.leverage = leverage
        self._multiplied = torch.tensor([name in ("kappa", "spread") for name in space.slots])

    def moved(self, common: Tensor, move: Tensor) -> Tensor:
        """To first order, ``common + move``."""
        rise, start = self.leverage @ move, common * self._multiplied
        curved = ((start + move * self._multiplied).sinh() + start.sinh() * rise) / rise.exp()
        return torch.where(self._multiplied, curved.asinh(), common + move)

    def between(self, common: Tensor, other: Tensor) -> Tensor:
        """The move that leads from ``common`` to ``other``."""
        rise = self.leverage @ (other - common)
        straight = (other * self._multiplied).sinh() * rise.exp() - (common * self._multiplied).sinh() * rise
        return torch.where(self._multiplied, straight.asinh(), other) - common
