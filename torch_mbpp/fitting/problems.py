"""A batch of series, or of groups of them, as problems for the optimiser."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_mbpp._core import fused
from torch_mbpp._core.devices import takes_gpu_path
from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp._core.numerics.small_matrices import matrix_abs, uncoupled
from torch_mbpp._core.search_rules import MASS_STAGE, SMALL_MASS
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.fitting._fused_expansions import Expander, fused_expander
from torch_mbpp.fitting._fused_streams import StreamsExpander
from torch_mbpp.fitting._optimiser import Point
from torch_mbpp.fitting.common_drift import is_tied
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task
from torch_mbpp.losses.criterion import CountLoss

# Series times intervals in one evaluation: on a CPU, few enough to stay in the cache.
_CPU_ELEMENTS = 300_000
_GPU_ELEMENTS = 8_000_000
_FUSED_ROWS = 16_384
# By then only the slowest starts are left, and it pays to try many steps for each even where one is dear.
_SINGLE_STEPS = 20
# The way to a corner of the box, and out of one, is long and flat.
_CORNER_PATIENCE = 10


class BatchProblems:
    """``members`` ``(problems, size)`` lists each problem's series, padded with −1."""

    def __init__(self, task: Task, batch: Batch, members: Tensor, space: SearchSpace) -> None:
        self.task, self.space, self.members = task, space, members
        self.batch = batch.replace(future=None)
        self._indefinite = False
        self.low, self.high = space.low, space.high
        # Each parameter that enters nonlinearly takes a start a step or two longer to find its valley.
        self.patience = max(1, 2 * sum(not coordinate.is_amplitude for coordinate in space.coordinates) - 1)
        if space.cornered:
            self.patience = max(self.patience, _CORNER_PATIENCE)
        is_cheap = isinstance(task.loss, CountLoss) and task.model.has_fast_paths and task.model.method == "closed_form"
        self.single_steps = self.patience + 1 if is_cheap else _SINGLE_STEPS
        self.rescale = space.scale_is_free and members.shape[1] == 1
        on_cpu = not takes_gpu_path(task.device)
        budget = _CPU_ELEMENTS if on_cpu else _GPU_ELEMENTS
        footprint = task.loss.footprint(task.model, batch)
        self.series_at_once = max(1, budget // footprint)
        if is_tied(task, batch):
            if len(members) > 1:
                raise InputError("This solver takes apart series that share a drift. Use mb.fit.")
            self.series_at_once = max(1, self.series_at_once // len(batch)) * len(batch)
        self.is_fused = on_cpu and len(batch) * footprint >= fused.LEAST_WORK and not is_tied(task, batch)

    @cached_property
    def _expander(self) -> Expander | None:
        return fused_expander(self.task, self.batch, self.rescale) if self.is_fused else None

    @cached_property
    def _weights_only(self) -> Task:
        """A compiled loop reads the drivers itself, so one row of them will do to find the terms' weights."""
        return self.task.on(self.batch.take(self.members[:1, 0]))

    @property
    def streams_expander(self) -> Expander | None:
        """For coupled event times, where the compiled loop gives the loss's own expansion, curvature included."""
        return self._expander if self.batch.streams and isinstance(self._expander, StreamsExpander) else None

    @property
    def has_one_minimum(self) -> bool:
        """Whether one start is known to be enough: that likelihood is convex in the rates and ratios."""
        return self.streams_expander is not None and all(c.is_ratio or c.is_weight for c in self.space.coordinates)

    def step_limits(self, position: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
        low = torch.maximum(self.low[:, owner] - position, -self.space.stride)
        high = torch.minimum(self.high[:, owner] - position, self.space.stride)
        # A kernel of no mass has no gradient in its shape. Approaching 0 by stages lets the shape adapt first.
        staged = self.space.is_mass & (position > SMALL_MASS)
        return torch.where(staged, torch.maximum(low, -MASS_STAGE * position), low), high

    def expand(self, position: Tensor, owner: Tensor) -> Point:
        return self.downhill(self.expand_exactly(position, owner), owner)

    def expand_exactly(self, position: Tensor, owner: Tensor) -> Point:
        size = self.members.shape[1]
        series = self.members[owner].flatten()
        spread, real = (position, owner), series
        if size > 1:
            spread = position.repeat_interleave(size, dim=1), owner.repeat_interleave(size)
            # Padding repeats a real member, which keeps its numbers finite.
            real = torch.where(series < 0, self.members[spread[1], 0], series)
        at_once = _FUSED_ROWS if self._expander else self.series_at_once
        parts = zip(spread[0].split(at_once, dim=1), spread[1].split(at_once), real.split(at_once), strict=True)
        found = [self._expand(*part) for part in parts]
        moved, *sums = found[0] if len(found) == 1 else (torch.cat(part, dim=-1) for part in zip(*found, strict=True))
        if size > 1:
            moved = position
            sums = [torch.where(series >= 0, part, 0).unflatten(-1, (-1, size)).sum(-1) for part in sums]
        value, gradient, curvature = sums
        usable = (value + gradient.sum(0) + curvature.sum(dim=(0, 1))).isfinite()
        return Point(moved, torch.where(usable, value, torch.inf), gradient, curvature)

    def downhill(self, point: Point, owner: Tensor) -> Point:
        """Turn negative curvature positive, but do not let a coordinate held on its bound distort the others."""
        if not self._indefinite:
            return point
        at_low, at_high = point.position <= self.low[:, owner], point.position >= self.high[:, owner]
        held = (at_low & (point.gradient > 0)) | (at_high & (point.gradient < 0))
        return replace(point, curvature=matrix_abs(uncoupled(point.curvature, held)))

    def lined_up(self, position: Tensor, owner: Tensor, series: Tensor) -> tuple[Task, Batch, list[Tensor]]:
        """The task for some series as a function of leaves at ``position``. Gradients must be on."""
        task, leaves = self._task_at(self.task, position, owner, series)
        return task, self.batch.take(series), leaves

    def _task_at(self, task: Task, position: Tensor, owner: Tensor, series: Tensor) -> tuple[Task, list[Tensor]]:
        copied = position.clone(memory_format=torch.contiguous_format)
        task, leaves = task.take(series), [coordinate.detach().requires_grad_() for coordinate in copied]
        return task.at(self.space.natural(leaves, task, owner)), leaves

    def _expand(self, position: Tensor, owner: Tensor, series: Tensor) -> tuple[Tensor, ...]:
        with recording_gradients():
            if self._expander is not None:
                local = self._expander(*self._task_at(self._weights_only, position, owner, series), series)
            else:
                task, leaves = self._task_at(self.task, position, owner, series)
                # The task's view already holds the drivers.
                batch = self.batch.replace(drivers={}, past={}).take(series)
                local = task.loss.expand(task.model, batch, leaves, self.space.kernel_count, self.rescale)
        self._indefinite = local.indefinite
        if local.scale is None:
            return position, local.value, local.gradient, local.curvature
        # The weights absorb the scale.
        factor = torch.where(self.space.is_weight, local.scale, 1)
        return position * factor, local.value, local.gradient / factor, local.curvature / factor / factor[:, None]
