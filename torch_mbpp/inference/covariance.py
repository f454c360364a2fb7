"""The sandwich covariance H⁻¹·V·H⁻¹ of a fit, in the fitter's own coordinates."""

import torch
from torch import Tensor

from torch_mbpp._core.numerics.small_matrices import matrix_abs, uncoupled
from torch_mbpp.data import Batch
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.problems import BatchProblems
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference._score_variance import hawkes_variance, observed_variance
from torch_mbpp.losses import EndogenousICLLLoss, ICLLLoss

# With this many sequences in a group, their own scatter says all there is to say.
_MANY_SEQUENCES = 30
_EVENT_BINS = 200
_FLAT = 1e-12


def covariances(task: Task, group: ProblemBatch, space: SearchSpace, position: Tensor) -> tuple[Tensor, Tensor]:
    """Two estimates ``(2, problems, leaves, leaves)``, of which the larger counts, and which leaves have any effect.

    One trusts the fitted Hawkes process; the other trusts only the scatter in the data.
    """
    batch, sizes = group.batch, (group.members >= 0).sum(1)
    problems = BatchProblems(task, batch, group.members, space)
    at_once = problems.series_at_once // (4 if batch.grid.even else batch.grid.size)
    few = bool((sizes < _MANY_SEQUENCES).any())
    totals = position.new_zeros(4, len(position), len(position), len(sizes))
    for series in torch.arange(len(batch), device=task.device).split(max(1, at_once)):
        owner = space.problem[series]
        parts = _by_series(*problems.lined_up(position[:, owner], owner, series), space.kernel_count, few)
        totals.index_add_(3, owner, torch.stack(parts))
    curvature, between, *within = totals.nan_to_num(0, 0, 0)
    fillings = torch.where(sizes < _MANY_SEQUENCES, torch.stack(within), between * sizes / (sizes - 1).clamp_min(1))

    if not task.loss.traits(task.model).mean_only:
        # Against a bound the loss is not at a minimum in a weight, so its mixed derivatives there mean nothing.
        curvature = uncoupled(curvature, space.is_weight & (position <= space.low))
    curvature = curvature.permute(2, 0, 1)
    diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
    informative = diagonal > 0
    scale = torch.where(informative, diagonal, 1).rsqrt()
    scales = scale[:, :, None] * scale[:, None]
    strengths, directions = torch.linalg.eigh(curvature * scales)
    strengths = strengths.abs()
    inverse = (directions / strengths.clamp_min(_FLAT)[:, None]) @ directions.mT * scales
    covariance = inverse @ fillings.permute(0, 3, 1, 2) @ inverse
    # Along a flat direction the gradient is 0 too, which would make the sandwich 0 where it should be vast.
    flat = (directions * (strengths < 1e3 * _FLAT)[:, None]) @ directions.mT * scales
    return covariance + flat / _FLAT**2 * (informative[:, :, None] & informative[:, None]), informative


def _by_series(task: Task, batch: Batch, leaves: list[Tensor], kernel_leaves: int, within: bool) -> list[Tensor]:
    """The curvature, the gradient's outer product, and the two variances within the series."""
    model, loss = task.model, task.loss
    mean_only = loss.traits(model).mean_only
    if mean_only and batch.events is not None and within:
        # The MBPP's likelihood of event times is the limit of IC-LL on narrow intervals.
        loss = EndogenousICLLLoss() if loss.endogenous else ICLLLoss()
        batch = batch.binned(_EVENT_BINS)
        model = model.on(batch)
    local = loss.expand(model, batch, leaves, kernel_leaves, False)
    trusting = observed = matrix_abs(local.curvature) if local.indefinite else local.curvature
    if within:
        if mean_only:
            sensitivity = loss.count_sensitivity(model, batch, leaves, kernel_leaves)
            trusting = hawkes_variance(model, batch, sensitivity, loss.endogenous)
        if (scores := loss.interval_scores(model, batch, leaves)) is not None:
            observed = observed_variance(scores.detach(), batch.mask.sum(1), loss.traits().lasting_scores)
    return [local.curvature, local.gradient[:, None] * local.gradient, trusting, observed]
