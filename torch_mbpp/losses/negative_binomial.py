"""The negative binomial likelihood of counts around the MBPP's mean."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import row_gradients
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses._overflow import weighted
from torch_mbpp.losses.criterion import CountLoss, Reduction
from torch_mbpp.losses.objective import Expansion
from torch_mbpp.observations import CountDistribution, NegativeBinomial
from torch_mbpp.parameters import Positive
from torch_mbpp.processes import Process


class NegativeBinomialLoss(CountLoss):
    """The negative log-likelihood of independent counts with mean Ξᵢ and variance Ξᵢ + dispersion·Ξᵢ².

    It acts like IC-LL on small counts and like :class:`GammaLoss` on large ones.

    Args:
        reduction: As for :class:`CountLoss`, like ``eps`` and ``half_life``.
        dispersion: A parameter, which is fitted with the model's unless it is frozen.

    Example:
        >>> round(NegativeBinomialLoss(dispersion=1.0)(torch.tensor([1.0]), [0]).item(), 4)
        0.6931
    """

    def __init__(
        self, reduction: Reduction = "sum", eps: float = 1e-9, *, dispersion: Any = 0.5, half_life: float | None = None
    ) -> None:
        super().__init__(reduction, eps, half_life=half_life)
        self.declare("dispersion", Positive(search=(1e-6, 1e3), typical=(0.1, 1.0)), dispersion)

    def _dispersion(self, like: Tensor) -> Tensor:
        dispersion = self._read("dispersion").to(like)
        if dispersion.numel() == 1:
            return dispersion.reshape(())
        if like.ndim != 2 or len(like) not in (1, len(dispersion)):
            raise InputError(f"dispersion has {len(dispersion)} rows, but the counts have shape {tuple(like.shape)}.")
        return dispersion[:, None]

    def _pointwise(self, mean: Tensor, counts: Tensor) -> Tensor:
        return -NegativeBinomial(mean.clamp_min(self.eps), self._dispersion(mean)).log_prob(counts)

    def _local(self, mean: Tensor, counts: Tensor) -> Tensor:
        mean = mean.clamp_min(self.eps)
        return 1 / (mean * (1 + self._dispersion(mean) * mean))

    def _with_own_parameters(
        self, expansion: Expansion, mean: Tensor, counts: Tensor, weights: Tensor, leaves: Sequence[Tensor]
    ) -> Expansion:
        """The dispersion is orthogonal to the mean, so it adds a block of its own to the Fisher matrix."""
        dispersion = self._read("dispersion")
        if not dispersion.requires_grad:
            return expansion
        chain = row_gradients(dispersion.log().expand(len(mean)), leaves)
        with torch.no_grad():
            size, mean = 1 / self._dispersion(mean), mean.clamp_min(self.eps)
            surplus = (counts - mean) / (size + mean)
            # The slope by log(dispersion), and the exact information in both limits: near Poisson, and near gamma.
            slope = size * ((counts + size).digamma() - size.digamma() - (mean / size).log1p() - surplus)
            information = (mean / (size + mean)) ** 2 * (1 - size / (2 * size + 1))
            gradient, expected = (slope * weights).sum(1), (information * weights).sum(1)
            # Far from the optimum the slope itself bounds the curvature better.
            curvature = chain[:, None] * chain * expected.maximum(gradient.abs())
        return replace(
            expansion, gradient=expansion.gradient + chain * gradient, curvature=expansion.curvature + curvature
        )

    def predict(self, model: Process, batch: Batch) -> CountDistribution:
        mean = model.predict(batch, self.endogenous).mean
        return NegativeBinomial(mean, self._dispersion(mean))

    def log_likelihood(self, model: Process, batch: Batch) -> Tensor:
        mean = torch.where(batch.mask, self.predict(model, batch).mean, 1)
        return -weighted(self._pointwise(mean, batch.counts), mean, batch.mask).sum(1)


class EndogenousNegativeBinomialLoss(NegativeBinomialLoss):
    """The same on offspring counts, which the fitter compares with ``model(edges, endogenous=True)``."""

    endogenous = True
