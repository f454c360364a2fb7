"""The β (Tweedie) family of Bregman divergences."""

import math
from numbers import Real

from torch import Tensor

from torch_mbpp.errors import InputError
from torch_mbpp.losses.criterion import CountLoss, Reduction


class TweedieLoss(CountLoss):
    """The β-divergence of each count from its mean, which suits a variance proportional to mean^(2 − β).

    β = 2 is half of SSE, β = 1 is IC-LL up to a constant, and β = 0 is :class:`GammaLoss`. The lower β is, the less
    a few large counts decide the fit.

    Args:
        beta: Any finite number.
        reduction: As for :class:`CountLoss`, like ``eps`` and ``half_life``.
        shift: Added to counts and means alike. By default 1 if β ≤ 0, where a count of 0 would cost infinitely
            much, and otherwise 0.

    Example:
        >>> import torch
        >>> TweedieLoss(beta=2)(torch.tensor([1.0, 2.0]), [4, 2]).item()
        4.5
    """

    def __init__(
        self,
        beta: float = 0.5,
        reduction: Reduction = "sum",
        eps: float = 1e-9,
        *,
        shift: float | None = None,
        half_life: float | None = None,
    ) -> None:
        super().__init__(reduction, eps, half_life=half_life)
        if not isinstance(beta, Real) or not math.isfinite(beta):
            raise InputError(f"beta must be a finite number, such as 0.5, but got {beta!r}.")
        shift = float(beta <= 0) if shift is None else shift
        if not isinstance(shift, Real) or not 0 <= shift < math.inf or (beta <= 0 and shift == 0):
            raise InputError(f"shift must be 0 or more, and above 0 if beta is 0 or less, but got {shift!r}.")
        self.beta: float = float(beta)
        self.shift: float = float(shift)

    def _pointwise(self, mean: Tensor, counts: Tensor) -> Tensor:
        beta, mean, counts = self.beta, (mean + self.shift).clamp_min(self.eps), counts + self.shift
        if beta == 0:
            ratio = counts / mean
            return ratio - ratio.log() - 1
        if beta == 1:
            return counts * (counts.clamp_min(1e-30) / mean).log() - counts + mean
        return (counts**beta + mean ** (beta - 1) * ((beta - 1) * mean - beta * counts)) / (beta * (beta - 1))

    def _compiled(self) -> tuple[float, float, float]:
        return self.beta, self.shift, 1.0

    def _local(self, mean: Tensor, counts: Tensor) -> Tensor:
        return (mean + self.shift).clamp_min(self.eps) ** (self.beta - 2)


class GammaLoss(TweedieLoss):
    """The gamma (Itakura–Saito) divergence Σ (rᵢ − log rᵢ − 1), with rᵢ = (Cᵢ + shift)/(Ξᵢ + shift).

    It weighs relative errors, so a quiet tail counts as much as a peak. Arguments are as for :class:`TweedieLoss`.
    """

    def __init__(
        self, reduction: Reduction = "sum", eps: float = 1e-9, *, shift: float = 1.0, half_life: float | None = None
    ) -> None:
        super().__init__(0.0, reduction, eps, shift=shift, half_life=half_life)


class EndogenousTweedieLoss(TweedieLoss):
    """The same on offspring counts, which the fitter compares with ``model(edges, endogenous=True)``."""

    endogenous = True


class EndogenousGammaLoss(GammaLoss):
    """The same on offspring counts, which the fitter compares with ``model(edges, endogenous=True)``."""

    endogenous = True
