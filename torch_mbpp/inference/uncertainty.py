"""Standard errors and 95% intervals, and the warnings that follow from them."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients, row_gradients
from torch_mbpp._core.terms import total_masses
from torch_mbpp.data import Batch
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked.links import is_in_logs
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Coordinate, Task
from torch_mbpp.inference.covariance import covariances
from torch_mbpp.kernels.state_space import state_space_error
from torch_mbpp.losses import ConditionalLoss
from torch_mbpp.parameters import Real
from torch_mbpp.processes import Coupled, Process

RATIO = "branching_ratio"
_JAGGED = 0.02
TWO_SIDED, _ONE_SIDED = 1.959964, 1.644854
VAGUE_RATIO, _VAGUE_STEADY_RATIO, _VAGUE_LOG = 0.15, 0.02, 1.5
_MANY_EVENTS = 30
_BRIEF, _FAIRLY_BRIEF, _MUCH_DISPERSION = 0.85, 0.5, 0.5


@dataclass(frozen=True)
class Estimate:
    """A parameter's value, standard error and 95% interval, each ``(rows,)``.

    At 0, an amplitude has a one-sided interval and no standard error. On any other bound, or when frozen or without
    effect, a parameter has neither: they are NaN. Where the data say nothing, the standard error is infinite.
    """

    value: Tensor
    se: Tensor
    low: Tensor
    high: Tensor


def assess(task: Task, group: ProblemBatch) -> dict[str, Tensor]:
    """:func:`intervals` for problems that were each fitted alone."""
    task = task.on(group.batch).at_level(None)
    with torch.no_grad():
        space = SearchSpace(task, group.batch, group.members)
        position = space.position_of(space.own_values)
    with recording_gradients():
        return intervals(task, group, space, position, *covariances(task, group, space, position))


def intervals(
    task: Task, group: ProblemBatch, space: SearchSpace, position: Tensor, covariance: Tensor, informative: Tensor
) -> dict[str, Tensor]:
    """For fitted problems: ``<name>_se``, ``_low`` and ``_high``, and a flag ``warn <cause>`` for each warning."""
    with recording_gradients():
        leaves = [coordinate.clone().requires_grad_() for coordinate in position]
        lined_up = task.take(space.longest)
        values = space.natural(leaves, lined_up, torch.arange(len(space.longest), device=task.device))
        fitted = lined_up.at(values)
        values[RATIO] = fitted.model.branching_ratio.expand(len(space.longest))
        slopes = {name: row_gradients(value, leaves).T[..., None] for name, value in values.items()}

    with torch.no_grad():
        errors = {n: (s.mT @ covariance @ s)[..., 0, 0].amax(0).clamp_min(0).sqrt() for n, s in slopes.items()}
        flags = (_stream_flags if space.streams.pairs else _flags)(
            fitted, task, group, space, values[RATIO], errors[RATIO]
        )
        # Such a fit rests on noise, and so would the curvature around it.
        errors = {name: torch.where(flags["warn steady"], math.inf, error) for name, error in errors.items()}
        at_low, at_high = position <= space.low + 1e-9, position >= space.high - 1e-9
        columns: dict[str, Tensor] = {}
        for k, c in enumerate(space.coordinates):
            floor = at_low[k] & c.is_amplitude
            withheld = ~informative[:, k] | at_high[k] | (at_low[k] & ~floor)
            columns |= _interval(c.name, values[c.name], errors[c.name], c, floor, withheld)
            if c.is_logarithmic:
                columns[f"warn undetermined {c.name}"] = informative[:, k] & (
                    errors[c.name] > _VAGUE_LOG * values[c.name]
                )
        in_kernel = [k for k, c in enumerate(space.coordinates) if c.in_kernel and c.is_amplitude]
        withheld = at_high[in_kernel].any(0) | (space.kernel_count == 0)
        columns |= _interval(RATIO, values[RATIO], errors[RATIO], None, values[RATIO] == 0, withheld)
        vague = torch.stack([on for key, on in flags.items() if key.startswith(("warn steady", "warn vague"))]).any(0)
        return flags | {key: part & ~vague if key.startswith("warn ") else part for key, part in columns.items()}


def _interval(
    name: str, value: Tensor, error: Tensor, coordinate: Coordinate | None, on_floor: Tensor, withheld: Tensor
) -> dict[str, Tensor]:
    low, high = (0.0, math.inf) if coordinate is None else coordinate.declaration.limits
    logarithmic = coordinate is not None and (coordinate.spans_magnitudes or is_in_logs(coordinate))
    if coordinate is None or not isinstance(coordinate.declaration.domain, Real):
        error = torch.where((error > 1e4 * value) & (value > 0), math.inf, error)
    if logarithmic:
        factor = torch.exp(TWO_SIDED * error / value)
        lower, upper = value / factor, value * factor
    else:
        lower, upper = value - TWO_SIDED * error, value + TWO_SIDED * error
    lower, upper = torch.where(on_floor, value, lower), torch.where(on_floor, value + _ONE_SIDED * error, upper)
    parts = {"se": torch.where(on_floor, math.nan, error), "low": lower.clamp_min(low), "high": upper.clamp_max(high)}
    return {f"{name}_{key}": torch.where(withheld, math.nan, part) for key, part in parts.items()}


def _flags(
    fitted: Task, task: Task, group: ProblemBatch, space: SearchSpace, ratio: Tensor, error: Tensor
) -> dict[str, Tensor]:
    # Where the ratio moves, the kernel's mass is only where it starts, and the trajectory's band shows the doubt.
    model, constant = fitted.model, fitted.model.branching is None
    free = space.kernel_count > 0
    mean_only = task.loss.traits(model).mean_only
    steady = _is_steady(task.model, group.batch, space) & mean_only
    # With no offspring the kernel's shape is unknown, and a short enough one would fit the means just as well.
    vague = ~(error <= torch.where(steady, _VAGUE_STEADY_RATIO, VAGUE_RATIO)) | ((ratio == 0) & mean_only)
    vague = vague & constant
    has_free_shape = any(c.in_kernel and not c.is_amplitude for c in space.coordinates)
    within = model.kernel_mass(space.grid)[:, 0]
    at_once = model.kernel.as_curve().integral(space.interval[:, None] / 4)[:, 0]
    counted = group.batch.events is None and not model.is_discrete
    return {
        "warn steady": vague & steady & free,
        "warn vague" if has_free_shape else "warn vague_size": vague & ~steady & free,
        "warn short": (at_once > 0.9 * within) & counted & free,
        "warn confounded": _is_confounded(fitted, space, within) & (at_once <= 0.9 * within) & counted & free,
        "warn long": (within < 0.8 * ratio) & free,
        "warn supercritical": (ratio > 1) & constant,
        "warn jagged": _is_jagged(fitted, space),
        "warn silent": _has_unlikely_silence(task, group, space),
    }


def _stream_flags(
    fitted: Task, task: Task, group: ProblemBatch, space: SearchSpace, ratio: Tensor, error: Tensor
) -> dict[str, Tensor]:
    """As for one stream, with the spectral radius as the ratio, and any kernel that has offspring as the kernel."""
    model, batches = cast(Coupled, fitted.model), space.streams.batches
    counted = {name for name, batch in batches.items() if batch.events is None}
    # Event times are never taken by their mean.
    steady = torch.full_like(ratio, task.loss.traits(model).mean_only and counted == set(batches), dtype=torch.bool)
    for name in batches if steady.any() else ():
        steady &= _is_steady(cast(Coupled, task.model).stream(name), batches[name], space)
    vague = ~(error <= torch.where(steady, _VAGUE_STEADY_RATIO, VAGUE_RATIO)) | ((ratio == 0) & steady)
    resolved = {model.kernel.shape(*pair) for pair in model.kernel.ratio_names if counted.isdisjoint(pair)}
    short, long, jagged = (torch.zeros_like(steady) for _ in range(3))
    for pair in model.kernel.ratio_names:
        shape, is_used = model.kernel.shape(*pair), model.kernel.ratio(*pair) > 0
        curve, is_free = shape.as_curve(), any(slot.is_free for slot in shape.parameter_slots().values())
        within = curve.integral(space.grid.end)[:, 0]
        long |= (within < 0.8 * curve.mass()[:, 0]) & is_used & is_free
        if counted.intersection(pair):
            at_once = curve.integral(space.interval[:, None] / 4)[:, 0]
            short |= (at_once > 0.9 * within) & is_used & (is_free and shape not in resolved)
            jagged |= (state_space_error(shape, space.grid.end) > _JAGGED * curve.mass()[:, 0]) & is_used
    free, events = space.kernel_count > 0, [space.by_problem(space.streams.events([name])) for name in batches]
    return {
        "warn empty": (torch.stack(events) == 0).any(0) & free,
        "warn steady": vague & steady & free,
        "warn vague": vague & ~steady & free,
        "warn short": short,
        "warn long": long,
        "warn supercritical": ratio > 1,
        "warn jagged": jagged,
        "warn shrunk": torch.full_like(steady, any(c.is_ratio and c.declaration.prior for c in space.coordinates)),
    }


def _is_confounded(fitted: Task, space: SearchSpace, offspring: Tensor) -> Tensor:
    """Whether a learnt dispersion could stand for offspring in their parent's own interval, or they for it."""
    learnt = [c.name for c in space.coordinates if c.in_loss and isinstance(fitted.loss, ConditionalLoss)]
    if not learnt:
        return torch.zeros_like(space.events, dtype=torch.bool)
    share = fitted.model.kernel.as_curve().integral(space.interval[:, None])[:, 0] / offspring
    return share > torch.where(fitted.values()[learnt[0]] > _MUCH_DISPERSION, _FAIRLY_BRIEF, _BRIEF)


def _is_jagged(fitted: Task, space: SearchSpace) -> Tensor:
    """Whether the fit went through the filter, whose states do not reproduce this kernel."""
    model = fitted.model
    if not model.needs_filter and not isinstance(fitted.loss, ConditionalLoss):
        return torch.zeros_like(space.events, dtype=torch.bool)
    return (state_space_error(model.kernel, space.grid.end) > _JAGGED).expand(len(space.events))


def _has_unlikely_silence(task: Task, group: ProblemBatch, space: SearchSpace) -> Tensor:
    """Whether a problem holds a series of zeros in which the fit expects many events."""
    batch, expected = group.batch, torch.zeros_like(group.batch.counts[:, 0])
    silent = (batch.counts.sum(1) == 0).nonzero()[:, 0]
    if len(silent) and batch.events is None:
        part = batch.take(silent)
        means = task.take(silent).model.expected(part.grid, task.loss.endogenous)[:, part.grid.lead :]
        expected[silent] = torch.where(part.mask, means, 0).sum(1)
    return space.by_problem((expected > _MANY_EVENTS).double()) > 0


def _is_steady(model: Process, batch: Batch, space: SearchSpace) -> Tensor:
    """Whether the outside rate stays the same after the first interval, in every series of a problem."""
    batch = batch if batch.events is None else batch.binned(20)
    grid = batch.grid
    terms = [term for term in model.on(batch).source_terms(grid) if not term.inherited]
    rates = (total_masses(terms, grid) / grid.widths)[:, grid.lead :].expand(len(batch), -1)
    varies = (~torch.isclose(rates[:, 1:], rates[:, 1:2], rtol=1e-6, atol=0) & batch.mask[:, 1:]).any(1)
    return space.by_problem(varies.double()) == 0
