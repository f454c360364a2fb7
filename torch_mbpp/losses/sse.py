"""The sum of squared errors."""

import torch
from torch import Tensor

from torch_mbpp.losses.criterion import CountLoss, Reduction


class SSELoss(CountLoss):
    """SSE = Σ (Cᵢ − Ξᵢ)². With ``method="hip"`` it is twice HIP's own loss."""

    def __init__(self, reduction: Reduction = "sum", *, half_life: float | None = None) -> None:
        super().__init__(reduction, half_life=half_life)

    def _pointwise(self, mean: Tensor, counts: Tensor) -> Tensor:
        return (mean - counts).square()

    def _compiled(self) -> tuple[float, float, float]:
        return 2.0, 0.0, 2.0

    def _local(self, mean: Tensor, counts: Tensor) -> Tensor:
        return torch.full_like(mean, 2)


class EndogenousSSELoss(SSELoss):
    """SSE of offspring counts. The fitter compares them with ``model(edges, endogenous=True)``; do the same."""

    endogenous = True
