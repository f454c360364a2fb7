"""The interval-censored log-likelihood."""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.losses._overflow import weighted
from torch_mbpp.losses.criterion import CountLoss, Reduction
from torch_mbpp.processes import Process


class ICLLLoss(CountLoss):
    """IC-LL = Σ (Ξᵢ − Cᵢ·log Ξᵢ), the negative Poisson log-likelihood of counts Cᵢ with means Ξᵢ.

    Args:
        reduction: As for :class:`CountLoss`.
        eps: As for :class:`CountLoss`.
        full: Add the constant Σ log Cᵢ!, which the paper leaves out.
        half_life: As for :class:`CountLoss`.

    Example:
        >>> ICLLLoss()(torch.tensor([1.0, 1.0]), [3, float("nan")]).item()
        1.0
    """

    def __init__(
        self, reduction: Reduction = "sum", eps: float = 1e-9, full: bool = False, *, half_life: float | None = None
    ) -> None:
        super().__init__(reduction, eps, half_life=half_life)
        self.full = full

    def _pointwise(self, mean: Tensor, counts: Tensor) -> Tensor:
        loss = mean - counts * mean.clamp_min(self.eps).log()
        return loss + torch.lgamma(counts + 1) if self.full else loss

    def _divergence(self, mean: Tensor, counts: Tensor) -> Tensor:
        mean = mean.clamp_min(self.eps)
        return counts.clamp_min(1e-30).div_(mean).log_().sub_(1).mul_(counts).add_(mean)

    def log_likelihood(self, model: Process, batch: Batch) -> Tensor:
        mean = self.predict(model, batch).mean.clamp_min(self.eps)
        losses = mean - batch.counts * mean.log() + torch.lgamma(batch.counts + 1)
        return -weighted(torch.where(batch.mask, losses, 0), mean, batch.mask).sum(1)

    def _compiled(self) -> tuple[float, float, float]:
        return 1.0, 0.0, 1.0

    def _local(self, mean: Tensor, counts: Tensor) -> Tensor:
        return mean.clamp_min(self.eps).reciprocal_()


class EndogenousICLLLoss(ICLLLoss):
    """IC-LL of offspring counts. The fitter compares them with ``model(edges, endogenous=True)``; do the same."""

    endogenous = True
