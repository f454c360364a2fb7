"""The Bregman divergence of any generator."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mbpp._core.checks import checking_values, is_traced
from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp._core.tensors import as_tensor, refuse
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses._overflow import is_huge
from torch_mbpp.losses.criterion import CountLoss, Reduction
from torch_mbpp.processes import Process


class BregmanLoss(CountLoss):
    """Σ [g(Cᵢ) − g(Ξᵢ) − (Cᵢ − Ξᵢ)·g′(Ξᵢ)] for a strictly convex generator g.

    ``x·log x`` gives IC-LL up to a constant, and ``x²`` gives SSE.

    Args:
        generator: g, applied to each element and written in torch operations; autograd gives its derivatives.
        reduction: As for :class:`CountLoss`.
        eps: As for :class:`CountLoss`.

    Example:
        >>> BregmanLoss(torch.square)(torch.tensor([1.0, 2.0]), [4, 2]).item()
        9.0
    """

    def __init__(self, generator: Callable[[Tensor], Tensor], reduction: Reduction = "sum", eps: float = 1e-9) -> None:
        super().__init__(reduction, eps)
        self.generator = generator
        probe = torch.tensor([0.25, 0.5], dtype=torch.float64, device="cpu")
        if not callable(generator) or getattr(generator(probe), "shape", None) != probe.shape:
            raise InputError("generator must be a function that maps a tensor to one of the same shape: do not sum.")
        refuse(~(self._local(probe, probe) > 0), probe, "generator must be strictly convex", "g″ is not above 0 there.")

    def forward(self, input: Tensor, target: object, mask: object = None, weight: object = None) -> Tensor:
        loss = super().forward(input, target, mask, weight)
        if checking_values(loss) and not loss.isfinite().all() and not is_huge(as_tensor(input, "input")).any():
            raise InputError("The generator is not finite at some count. If that count is 0, shift it: g(x + 1).")
        return loss

    def check_data(self, model: Process, batch: Batch) -> None:
        super().check_data(model, batch)
        bad = batch.mask & ~self._at_counts(batch.counts).isfinite()
        refuse(bad, batch.counts, "The generator must be finite at every count", "If it is 0, shift it: g(x + 1).")

    def _at_counts(self, counts: Tensor) -> Tensor:
        # x·log x is NaN at 0, where its limit is meant.
        value = self.generator(counts)
        return torch.where(value.isnan(), self.generator(counts.clamp_min(torch.finfo(counts.dtype).tiny)), value)

    def _pointwise(self, mean: Tensor, counts: Tensor) -> Tensor:
        mean = mean.clamp_min(self.eps)
        return self._at_counts(counts) - self.generator(mean) - (counts - mean) * self._derivative(mean, 1)

    def _divergence(self, mean: Tensor, counts: Tensor) -> Tensor:
        # Masked counts are stored as 0, where the generator may be infinite; observed ones were checked.
        return self._pointwise(mean, counts).nan_to_num(torch.nan, torch.finfo(mean.dtype).max)

    def _local(self, mean: Tensor, counts: Tensor) -> Tensor:
        return self._derivative(mean.clamp_min(self.eps), 2).clone()

    def _derivative(self, at: Tensor, order: int) -> Tensor:
        if is_traced():
            below = self.generator if order == 1 else lambda x: self._derivative(x, order - 1)
            return torch.func.grad(lambda x: below(x).sum())(at)
        with recording_gradients():
            point = at if at.requires_grad else at.clone().requires_grad_()
            value = self.generator(point)
            for _ in range(order):
                if not value.requires_grad:
                    return torch.zeros_like(at)
                (value,) = torch.autograd.grad(value.sum(), point, create_graph=True, materialize_grads=True)
        return value if at.requires_grad else value.detach()


class EndogenousBregmanLoss(BregmanLoss):
    """The same on offspring counts, which the fitter compares with ``model(edges, endogenous=True)``."""

    endogenous = True
