"""A result for a model that was trained by other means than ``fit``."""

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError, warn
from torch_mbpp.fitting.groups import problem_batches
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.setup import counted_streams, default_loss, for_each_stream
from torch_mbpp.fitting.status import FAILED, MAX_ITERATIONS, NO_DATA
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.inference.estimation import fit
from torch_mbpp.inference.result import FitResult
from torch_mbpp.inference.streams import CoupledResult
from torch_mbpp.inference.uncertainty import Estimate
from torch_mbpp.inference.warnings import describe
from torch_mbpp.losses import Objective
from torch_mbpp.processes import Process

# In standard errors. A log-likelihood falls by half its square.
_NEGLIGIBLE_SHIFT = 0.2
_TRIAL_ITERATIONS = 50


def result_of(model: Process, data: Panel, loss: Objective | None = None, *, train: int | None = None) -> FitResult:
    """A result, with forecasts, intervals and a report, for a model that you trained. Its values stay as they are.

    A scalar parameter is shared by the series, and a vector has a row for each. A copy is optimised further, to see
    how far the loss could still fall. Where that matters the status is ``max_iterations``, and there are no
    standard errors. Weights that are not declared parameters, such as a network's, count as known.

    Args:
        model: The trained process. The result holds a copy, in float64 and in evaluation mode.
        data: The panel that it was trained on.
        loss: The loss that it was trained with; by default that of :func:`~torch_mbpp.fit`.
        train: It was trained on only the first so many intervals of each series.
    """
    if not isinstance(data, Panel):
        raise InputError(f"data must be a Panel, not {type(data).__name__}. Make one, as in Panel(counts).")
    loss = default_loss(data) if loss is None else loss
    if not (isinstance(model, Process) and isinstance(loss, Objective)):
        raise InputError(
            "result_of takes an MBPP or a Hawkes process and one of the library's losses, "
            f"not {type(model).__name__} and {type(loss).__name__}."
        )
    loss = for_each_stream(loss, counted_streams(model, data))
    task = with_fixed_weights(Task(model, loss)).to(model.device, torch.float64)
    values = {coordinate.name: task.values()[coordinate.name].detach() for coordinate in free_coordinates(task)}
    if not values:
        raise InputError("Every declared parameter is frozen, so none can be checked. Unfreeze those that you trained.")
    for name, slot in task.parameter_slots(*values).items():
        slot.declaration.check(name, values[name])
    scalars = [name for name, value in values.items() if value.numel() == 1]
    joint = len(data) > 1 and len(scalars) == len(values)
    if len(data) > 1 and scalars and not joint:
        task.share_across_series(*scalars)
    return adopt(task, data, train, joint)


def with_fixed_weights(task: Task) -> Task:
    """A copy in evaluation mode, in which only declared parameters are free."""
    task = copy.deepcopy(task).eval()
    task.zero_grad()
    for weight in undeclared_weights(task):
        weight.requires_grad_(False)
    return task


def adopt(task: Task, data: Panel, train: int | None, joint: bool, steps: Tensor | None = None) -> FitResult:
    """The result of a task from :func:`with_fixed_weights`, which it keeps. ``steps`` were taken on each series."""
    values = {coordinate.name: task.values()[coordinate.name].detach() for coordinate in free_coordinates(task)}
    if not values:
        raise InputError(
            "Every declared parameter is frozen, so no result can be checked. Use the model itself, or leave one free."
        )
    trial = fit(
        task.model,
        data,
        task.loss,
        train=train,
        joint=joint,
        starts=1,
        warm_start=True,
        max_iterations=_TRIAL_ITERATIONS,
        device=task.device,
    )
    own = _losses(task, trial)
    solution = replace(
        trial.solution,
        values={name: value.expand(len(trial)) for name, value in values.items()},
        loss=torch.where(trial.solution.status == NO_DATA, torch.nan, own),
        status=_status(task, own, trial),
        iterations=torch.zeros_like(trial.iterations)
        if steps is None
        else steps[: len(trial)].to(own.device, copy=True),
    )
    result = AdoptedResult(task, solution, data, trial.ids, trial.rows.cpu().numpy(), train)
    if (short := solution.status == MAX_ITERATIONS).any():
        message = (
            f"{int(short.sum()):,} of {len(result):,} fits have not converged, and have no standard errors: "
            f"fit(..., warm_start=True) changes a loss by up to {(own - trial.loss)[short].abs().max():.3g}."
        )
        warn(message)
    if undeclared_weights(task):
        warn(describe("known_weights"))
    return result


class AdoptedResult(FitResult):
    """What :func:`result_of` returns."""

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """An interval is drawn around the best value, which a row that has not converged does not hold."""
        short = self.solution.status == MAX_ITERATIONS
        return {
            name: replace(one, **{k: getattr(one, k).masked_fill(short, torch.nan) for k in ("se", "low", "high")})
            for name, one in super().estimates.items()
        }

    @property
    def _has_trained_weights(self) -> bool:  # type: ignore[override]
        return bool(undeclared_weights(self.task))


class _AdoptedStreams(AdoptedResult, CoupledResult):
    """Of a coupled model."""


def undeclared_weights(task: Task) -> list[nn.Parameter]:
    """Such as those of a neural kernel."""
    # A matrix hides its shapes' sizes, which their own modules still declare.
    declared = {slot.raw for part in task.parametrised_parts() for slot in part.parameter_slots().values()}
    return [weight for weight in task.parameters() if weight not in declared]


@torch.no_grad()
def _losses(task: Task, trial: FitResult) -> Tensor:
    """Each row's loss at the task's own values."""
    losses = torch.zeros_like(trial.loss)
    for group in problem_batches(trial.data, trial.rows.cpu().numpy(), trial.train, 1024, task.device):
        part = task.take(group.rows)
        losses.index_add_(0, group.rows, part.loss.objective(part.model, group.batch, validate=False))
    return losses


def _status(task: Task, own: Tensor, trial: FitResult) -> Tensor:
    """The trial's, where it ended as good as where it began."""
    unit = torch.ones_like(own)
    if not task.loss.traits().is_likelihood:
        # The loss per interval stands for the variance that would make it one.
        sizes = torch.from_numpy(trial.data.workloads(trial.train)).to(own)
        unit = trial.loss.abs() / torch.zeros_like(own).index_add(0, trial.rows, sizes)
    fall, negligible = own - trial.loss, _NEGLIGIBLE_SHIFT**2 / 2 * unit + 1e-12 * own.abs()
    if Links.of(task, len(trial)):
        # Such a fit does not seek each row's lowest loss, so the values themselves must agree.
        is_close = (fall.nansum() <= negligible.nansum()).expand(len(trial))
        for name, value in task.values().items():
            best = trial.estimates[name]
            is_close = is_close & ~((value - best.value).abs() > _NEGLIGIBLE_SHIFT * best.se)
    else:
        # A trial that ends higher began outside the fitter's range, and so says nothing of the model's own values.
        is_close = fall.abs() <= negligible
    status = torch.where(is_close, trial.solution.status, MAX_ITERATIONS)
    return torch.where(trial.solution.status == NO_DATA, NO_DATA, torch.where(own.isfinite(), status, FAILED))
