"""Fitting one batch. ``fit``, the Lightning module and the command line all come through here."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch_mbpp._core import fused
from torch_mbpp._core.checks import always_checking
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.fitting._fused_search import fused_search
from torch_mbpp.fitting._optimiser import Minimum, minimise
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.problems import BatchProblems
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.status import AT_BOUND, CONVERGED, FAILED, MAX_ITERATIONS, NO_DATA
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.processes import Hawkes

BATCH_SIZE = 8192


@dataclass(frozen=True)
class Solution:
    """A row per problem. Without a fit, amplitudes are as low as they may be and the loss is NaN."""

    values: dict[str, Tensor]
    loss: Tensor
    status: Tensor
    iterations: Tensor

    @classmethod
    def join(cls, parts: list["Solution"], rows: Tensor) -> "Solution":
        """Put together parts that, end to end, hold the problems ``rows``."""
        order = rows.argsort()
        values = {name: torch.cat([part.values[name] for part in parts])[order] for name in parts[0].values}
        columns = zip(*((part.loss, part.status, part.iterations) for part in parts), strict=True)
        return cls(values, *(torch.cat(column)[order] for column in columns))

    def to(self, device: torch.device | str) -> "Solution":
        values = {name: value.to(device) for name, value in self.values.items()}
        return Solution(values, self.loss.to(device), self.status.to(device), self.iterations.to(device))


@dataclass(frozen=True)
class Fitter:
    """The optimiser's settings; see :func:`~torch_mbpp.fit`."""

    starts: int = 10
    seed: int = 0
    max_iterations: int = 200
    tolerance: float = 1e-9
    warm_start: bool = False
    batch_size: int = BATCH_SIZE

    def __post_init__(self) -> None:
        for name, least in (("starts", 1), ("seed", 0), ("max_iterations", 1), ("batch_size", 1)):
            value = getattr(self, name)
            if not hasattr(value, "__index__") or value < least:
                raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, but got {self.tolerance!r}.")

    def solve(self, task: Task, groups: Iterable[ProblemBatch]) -> tuple[Tensor, Solution]:
        """Fit batches of problems. ``task`` is in float64, with a row of any per-series value for each problem.

        Returns:
            The problems' rows in rising order, and their solution.
        """
        if not free_coordinates(task):
            raise InputError("Every parameter is frozen, so there is nothing to fit. Unfreeze at least one.")
        with always_checking():
            parts = [(g.problems, self._solve(task.take(g.rows), g.batch, g.members)) for g in groups]
        rows = torch.cat([problems for problems, _ in parts])
        return rows.sort().values, Solution.join([solution for _, solution in parts], rows)

    def _solve(self, task: Task, batch: Batch, members: Tensor) -> Solution:
        task.loss.check_data(task.model, batch)
        task = task.on(batch)
        with torch.no_grad():
            space = SearchSpace(task, batch, members)
            problem, longest = space.problem, space.longest
            starts = space.starts(self.starts, self.seed, self.warm_start)
            empty = torch.zeros_like(longest)
            best = Minimum(starts[..., 0].clone(), space.events * torch.nan, empty, empty > 0)
            self._improve(best, task, batch, members, space, None, starts, (space.events > 0).nonzero()[:, 0])
            if task.loss.traits().uses_method:
                self._refine(best, task, batch, members, space, problem)

            status = _status(best, space)
            values = _values(best, status, task, space)
            fitted, loss = task.at({name: value[problem] for name, value in values.items()}), best.value
            if not _search_is_exact(task, batch):
                loss = space.by_problem(fitted.loss.objective(fitted.model, batch, validate=False))
        return Solution(values, torch.where(status < NO_DATA, loss, torch.nan), status, best.iterations)

    def _improve(
        self,
        best: Minimum,
        task: Task,
        batch: Batch,
        members: Tensor,
        space: SearchSpace,
        level: int | None,
        starts: Tensor,
        owners: Tensor,
    ) -> None:
        if not len(owners):
            return
        problems = BatchProblems(task.at_level(level), batch, members, space)
        problems.series_at_once = max(1, problems.series_at_once >> (level or 0))
        starts = starts[..., :1] if problems.has_one_minimum else starts
        with fused.enabled(problems.is_fused):
            search = fused_search(problems) or partial(minimise, problems)
            found = search(starts[:, owners], owners, self.max_iterations, self.tolerance)
        best.position[:, owners], best.value[owners], best.settled[owners] = found.position, found.value, found.settled
        best.iterations[owners] += found.iterations

    def _refine(
        self, best: Minimum, task: Task, batch: Batch, members: Tensor, space: SearchSpace, problem: Tensor
    ) -> None:
        """Fit again, on a finer grid, the problems whose kernels turned out too narrow for the searching one."""
        values = _values(best, _status(best, space), task, space)
        fitted = task.at({name: value[problem] for name, value in values.items()})
        needed = fitted.model.needed_levels(batch.grid)
        if needed is None:
            return
        levels = torch.zeros_like(best.iterations).scatter_reduce(0, problem, needed.expand(len(batch)), "amax")
        levels = torch.where(best.value.isfinite(), levels, 0)
        for level in levels[levels > 0].unique().tolist():
            polisher = replace(self, tolerance=max(self.tolerance, 1e-7))
            owners = (levels == level).nonzero()[:, 0]
            polisher._improve(best, task, batch, members, space, level, best.position[..., None], owners)


def _search_is_exact(task: Task, batch: Batch) -> bool:
    """Whether the search is known to drop no constant and to approximate nothing, so that its loss can stand."""
    is_recursive = isinstance(task.model, Hawkes) and task.model.kernel.is_exponential
    return task.loss.traits().compiled == "events" and (bool(batch.streams) or is_recursive)


def _status(best: Minimum, space: SearchSpace) -> Tensor:
    on_bound = ((best.position <= space.low + 1e-12) | (best.position >= space.high - 1e-12)).any(0)
    status = torch.where(best.settled, torch.where(on_bound, AT_BOUND, CONVERGED), MAX_ITERATIONS)
    return torch.where(space.events > 0, torch.where(best.value.isfinite(), status, FAILED), NO_DATA)


def _values(best: Minimum, status: Tensor, task: Task, space: SearchSpace) -> dict[str, Tensor]:
    owners = torch.arange(len(status), device=status.device)
    natural = space.natural(list(best.position), task.take(space.longest), owners)
    values = {}
    for coordinate in space.coordinates:
        placeholder = 0 if coordinate.is_amplitude else space.own_values[coordinate.name]
        value = torch.where(status < NO_DATA, natural[coordinate.name], placeholder)
        values[coordinate.name] = value.clamp(*coordinate.declaration.limits)
    return values
