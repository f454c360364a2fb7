"""Losses that compare expected with observed counts, interval by interval."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torch_mbpp._core.shortcuts import drop_outdated, outdates
from torch_mbpp._core.tensors import as_tensor, check_counts, refuse
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses._overflow import weighted
from torch_mbpp.losses.objective import Expansion, Objective, check_counts_and_model
from torch_mbpp.observations import CountDistribution
from torch_mbpp.observations.distributions import ScaledScatter
from torch_mbpp.processes import Process

Reduction = Literal["sum", "mean", "series", "none"]


class CountLoss(Objective):
    """Base class of criteria on counts.

    Args:
        reduction: ``"sum"``, as in the paper; ``"mean"``, the weighted mean over observed counts; ``"series"``, a sum
            for each series; or ``"none"``.
        eps: The least expected count that a logarithm or a quotient sees. It keeps the loss finite where the model
            expects 0, as the endogenous lower bound does in its first cell.
        half_life: Favour recent counts: a count's weight halves for every so many intervals that it lies before the
            series' last observed one.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if outdates(cls, "_pointwise", "_local"):
            for name in ("expand", "count_sensitivity"):
                setattr(cls, name, vars(Objective)[name])
        drop_outdated(cls, Objective, "_pointwise", ("log_likelihood", "_compiled"))

    def __init__(
        self, reduction: Reduction = "sum", eps: float = 1e-9, *, half_life: float | None = None, **parameters: Any
    ) -> None:
        super().__init__(**parameters)
        if reduction not in get_args(Reduction):
            raise InputError(f"reduction must be one of {list(get_args(Reduction))}, not {reduction!r}.")
        if not 0 < eps < torch.inf:
            raise InputError(f"eps must be above 0, but got {eps}.")
        if half_life is not None and not (isinstance(half_life, Real) and half_life > 0):
            raise InputError(f"half_life must be a number of intervals above 0, or None, but got {half_life!r}.")
        self.reduction, self.eps, self.half_life = reduction, eps, half_life

    def forward(self, input: Tensor, target: Any, mask: Any = None, weight: Any = None) -> Tensor:
        """Compare expected counts ``input`` with observed ones, both ``(..., intervals)``.

        Args:
            input: Expected counts. A single row is shared by all series of ``target``.
            target: Observed counts. NaN marks a missing one, which is left out.
            mask: True where a count takes part.
            weight: A factor for each count's loss. Like ``mask``, it broadcasts against ``target``.
        """
        input = as_tensor(input, "input")
        target = as_tensor(target, "target").to(input)
        shared = input.shape[-1:] == target.shape[-1:] and input.shape[:-1].numel() == 1
        if input.shape != target.shape and not shared:
            raise InputError(
                f"input has shape {tuple(input.shape)} but target has {tuple(target.shape)}. "
                "They need one value per interval each, which is one fewer than there are edges."
            )
        kept = ~target.isnan() & (True if mask is None else _like(mask, target, "mask") != 0)
        weights = torch.where(kept, 1.0 if weight is None else _like(weight, target, "weight"), 0).to(input.dtype)
        target, input = torch.where(kept, target, 1), torch.where(kept, input, 1)
        check_counts(target, "target")
        refuse(~(weights >= 0) | weights.isinf(), weights, "weight must be finite and not negative", "Correct it.")
        refuse(~(input >= 0), input, "input must be an expected count, 0 or more", "Check the model's parameters.")
        weights = self._by_recency(weights, kept)
        losses = weighted(self._pointwise(input, target), input, weights)
        if self.reduction == "none":
            return losses
        if self.reduction == "series":
            return losses.sum(-1)
        if self.reduction == "mean":
            return losses.sum() / torch.where(weights.any(), weights.sum(), 1)
        return losses.sum()

    def count_weights(self, batch: Batch) -> Tensor:
        """Each count's weight in the value, the derivatives and the uncertainty; 0 where it takes no part."""
        return self._by_recency(batch.effective_weights, batch.mask)

    def _by_recency(self, weights: Tensor, observed: Tensor) -> Tensor:
        if self.half_life is None or not weights.ndim:
            return weights
        position = torch.arange(weights.shape[-1], dtype=weights.dtype, device=weights.device)
        age = (position * observed).amax(-1, keepdim=True) - position
        return weights * torch.exp2(-age.clamp_min(0) / self.half_life)

    def _pointwise(self, mean: Tensor, counts: Tensor) -> Tensor:
        raise NotImplementedError

    def _local(self, mean: Tensor, counts: Tensor) -> Tensor:
        """The expected second derivative by the mean. A Bregman divergence's slope is this times mean − count."""
        raise NotImplementedError

    def _divergence(self, mean: Tensor, counts: Tensor) -> Tensor:
        """The loss less its value at a perfect fit. A large constant would hide whether it still falls."""
        return self._pointwise(mean, counts)

    def check_data(self, model: Process, batch: Batch) -> None:
        check_counts_and_model(self, model, batch)

    def predict(self, model: Process, batch: Batch) -> CountDistribution:
        """A divergence fixes only how the variance grows with the mean, so its scale is taken from the residuals."""
        poisson = super().predict(model, batch)
        if self.traits().is_likelihood:
            return poisson
        seen, weights = torch.where(batch.mask, poisson.mean, 1), self.count_weights(batch)
        precision = self._local(seen, batch.counts)
        scale = (weights * precision * (batch.counts - seen) ** 2).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return ScaledScatter(poisson.mean, (scale.nan_to_num(0) / precision).maximum(poisson.mean))

    def count_sensitivity(self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int) -> Tensor:
        mean, columns = self._weighted_columns(model, batch, leaves, kernel_leaves)
        with torch.no_grad():
            return columns * self._local(mean, batch.counts)

    def interval_scores(self, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> Tensor | None:
        # A β-divergence has no parameters of its own, so its scores all come through the mean.
        if self._compiled() is None or not model.has_fast_paths or model.needs_filter:
            return super().interval_scores(model, batch, leaves)
        mean, columns = self._weighted_columns(model, batch, leaves, len(leaves))
        losses = self._pointwise(mean.requires_grad_(), torch.where(batch.mask, batch.counts, 1))
        return columns * torch.autograd.grad(losses.sum(), mean)[0]

    def _weighted_columns(
        self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int
    ) -> tuple[Tensor, Tensor]:
        """The mean, and its derivatives by the leaves times each count's weight."""
        linear, lead = model.linearise(batch, self.endogenous, leaves, kernel_leaves), batch.grid.lead
        with torch.no_grad():
            columns = torch.where(batch.mask, linear.columns[..., lead:], 0)
            if linear.chain is not None:
                by_series = linear.chain.permute(2, 1, 0).contiguous(), columns.transpose(0, 1).contiguous()
                columns = torch.matmul(*by_series).transpose(0, 1)
            return torch.where(batch.mask, linear.mean[:, lead:], 1), columns * self.count_weights(batch)

    def _objective(self, model: Process, batch: Batch) -> Tensor:
        return self._weighted_losses(model, batch).sum(1)

    def _terms_by_interval(self, model: Process, batch: Batch) -> Tensor | None:
        return self._weighted_losses(model, batch)

    def _weighted_losses(self, model: Process, batch: Batch) -> Tensor:
        mean = torch.where(batch.mask, model.predict(batch, self.endogenous).mean, 1)
        return weighted(
            self._pointwise(mean, torch.where(batch.mask, batch.counts, 1)), mean, self.count_weights(batch)
        )

    def expand(
        self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int, rescale: bool
    ) -> Expansion:
        """Fisher scoring, from the compensator's own derivatives."""
        if not model.has_fast_paths:
            return super().expand(model, batch, leaves, kernel_leaves, rescale)
        grid = batch.grid
        linear = model.linearise(batch, self.endogenous, leaves, kernel_leaves)
        with torch.no_grad():
            mean, columns = linear.mean[:, grid.lead :], linear.columns[..., grid.lead :]
            if grid.live is not None:
                mean, columns = torch.where(batch.mask, mean, 1), torch.where(batch.mask, columns, 0)
            # The memory layout of the mean decides that of every product below.
            counts, weights = (torch.empty_like(mean).copy_(part) for part in (batch.counts, self.count_weights(batch)))
            scale = None
            if rescale and not model.needs_filter:
                pull = self._local(mean, counts).mul_(weights).mul_(mean)
                scale = ((pull * counts).sum(1) / pull.mul_(mean).sum(1)).nan_to_num(1).clamp(1e-30, 1e30)
                mean = mean * scale[:, None]
            value = self._divergence(mean, counts).mul_(weights).sum(1)
            information = self._local(mean, counts).mul_(weights)
            gradient, curvature = _normal_equations(columns, information, mean - counts)
            if linear.chain is not None:
                gradient = (linear.chain * gradient[:, None]).sum(0)
                half = (curvature[:, :, None] * linear.chain).sum(1)
                curvature = (linear.chain[:, :, None] * half[:, None]).sum(0)
            if scale is not None:
                gradient, curvature = gradient * scale, curvature * scale**2
        return self._with_own_parameters(Expansion(value, gradient, curvature, scale), mean, counts, weights, leaves)

    def _with_own_parameters(
        self, expansion: Expansion, mean: Tensor, counts: Tensor, weights: Tensor, leaves: Sequence[Tensor]
    ) -> Expansion:
        """Add the derivatives by any parameters that the loss owns."""
        return expansion


def _normal_equations(columns: Tensor, information: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """JᵀWr and JᵀWJ for each series."""
    if columns.stride(2) == 1:
        # With time contiguous a batched product is faster; with series contiguous, whole-array sums are.
        by_series = columns.transpose(0, 1)
        scaled = by_series * information[:, None]
        return (scaled @ residual[..., None])[..., 0].T, (scaled @ by_series.mT).permute(1, 2, 0)
    count, rows = columns.shape[:2]
    gradient, curvature = columns.new_empty(count, rows), columns.new_empty(count, count, rows)
    weighted, product = torch.empty_like(residual), torch.empty_like(residual)
    for first in range(count):
        torch.mul(columns[first], information, out=weighted)
        gradient[first] = torch.mul(weighted, residual, out=product).sum(1)
        for second in range(first, count):
            entry = torch.mul(weighted, columns[second], out=product).sum(1)
            curvature[first, second] = curvature[second, first] = entry
    return gradient, curvature


def _like(value: Any, target: Tensor, name: str) -> Tensor:
    tensor = as_tensor(value, name).to(target)
    try:
        return tensor.expand(target.shape)
    except RuntimeError:
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, but target has {tuple(target.shape)}.") from None
