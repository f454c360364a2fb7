"""How much a loss's gradient would vary from one draw of the data to another."""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.fitting._score_variance import coupled_variance, hawkes_variance, observed_variance
from torch_mbpp.fitting.common_drift import is_tied
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.problems import BatchProblems
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task
from torch_mbpp.losses import EndogenousICLLLoss, ICLLLoss, StreamsLoss
from torch_mbpp.processes.filter.common import first_ticks

_EVENT_BINS = 200


def gradient_moments(task: Task, group: ProblemBatch, space: SearchSpace, position: Tensor, within: bool) -> Tensor:
    """``(4, leaves, leaves, problems)``: the curvature, and three estimates of the gradient's variance.

    The first is from the scatter between a problem's series. The others are worked out if ``within``: one trusts the
    fitted Hawkes process, and one the scatter within each series. A likelihood's curvature stands for the former, and
    may be indefinite. Gradients must be on.
    """
    batch = group.batch
    problems = BatchProblems(task, batch, group.members, space)
    at_once = problems.series_at_once // (4 if batch.grid.even else batch.grid.size)
    at_once = len(batch) if is_tied(task, batch) else at_once
    totals = position.new_zeros(4, len(position), *position.shape)
    for series in torch.arange(len(batch), device=task.device).split(max(1, at_once)):
        owner = space.problem[series]
        lined_up, part, leaves = problems.lined_up(position[:, owner], owner, series)
        if (expander := problems.streams_expander) is not None:
            local = expander(lined_up, leaves, series)
            parts = [local.curvature, local.gradient[:, None] * local.gradient, local.curvature, local.curvature]
        else:
            parts = _by_series(lined_up, part, leaves, space.kernel_count, within)
        totals.index_add_(3, owner, torch.stack(parts))
    return totals.nan_to_num(0, 0, 0)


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
    trusting = observed = local.curvature
    if is_tied(task, batch) and (scores := loss.interval_scores(model, batch, leaves)) is not None:
        return [local.curvature, *[_by_time(scores.detach(), batch)] * 3]
    if within:
        if mean_only and isinstance(loss, StreamsLoss):
            trusting = coupled_variance(loss, model, batch, leaves)
        elif mean_only:
            sensitivity = loss.count_sensitivity(model, batch, leaves, kernel_leaves)
            trusting = hawkes_variance(model, batch, sensitivity, loss.endogenous)
        if (scores := loss.interval_scores(model, batch, leaves)) is not None:
            observed = observed_variance(scores.detach(), batch.mask.sum(1), loss.traits().lasting_scores)
    return [local.curvature, local.gradient[:, None] * local.gradient, trusting, observed]


def _by_time(scores: Tensor, batch: Batch) -> Tensor:
    """Each series' part in the variance of ``scores`` summed by interval: a shared drift surprises all at once."""
    ticks = (first_ticks(batch) + batch.grid.lead)[:, None] + torch.arange(scores.shape[2], device=scores.device)
    sums = scores.new_zeros(len(scores), int(ticks.max()) + 1).index_add(1, ticks.flatten(), scores.flatten(1))
    return torch.einsum("ist,jst->ijs", scores, sums[:, ticks])
