"""The work on one batch while the centres stand still. Each pass returns columns with a row per problem."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_mbpp._core import fused
from torch_mbpp.fitting._optimiser import Point, minimise
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked.profiles import responses
from torch_mbpp.fitting.linked.space import Frame, LinkedSpace, prior_penalty
from torch_mbpp.fitting.problems import BatchProblems
from torch_mbpp.fitting.scatter import gradient_moments
from torch_mbpp.fitting.status import FAILED
from torch_mbpp.fitting.task import Task

Columns = dict[str, Tensor]

_NUDGE = 1e-4


class BatchPasses:
    """``task`` has a row of any per-series value for each problem of the whole fit."""

    def __init__(self, task: Task, group: ProblemBatch, frame: Frame) -> None:
        self.whole, self.group, self.links = task, group, frame.links
        self.task = task.take(group.rows).on(group.batch)
        with torch.no_grad():
            self.space = LinkedSpace(self.task, group, frame)
        self._owners = torch.arange(len(group.problems), device=task.device)

    @torch.no_grad()
    def survey(self, fitter: Fitter, joint: bool) -> Columns:
        """Fit each problem alone, or the batch as one, to learn where to start."""
        group, count = self.group, len(self._owners)
        if joint:
            members = torch.arange(len(group.batch), device=self.task.device)[None]
            group = ProblemBatch(group.batch, group.problems[:1], members)
        with torch.enable_grad():
            rows, alone = fitter.solve(self.whole, [group])
        place = torch.zeros_like(self._owners) if joint else torch.searchsorted(rows, group.problems)
        position = self.space.position_of({name: value[place] for name, value in alone.values.items()})
        return {
            "position": position.T.expand(count, -1),
            "events": self.space.events,
            "takes_part": self.space.takes_part,
            "failed": alone.status[place] == FAILED,
        }

    @torch.no_grad()
    def solve(self, fitter: Fitter, start: Tensor, terms: Columns, centre: Tensor, precision: Tensor) -> Columns:
        """Minimise over all but the shared coordinates, from ``start`` and from ``fitter.starts`` − 1 fresh points.

        ``terms`` says which problems are ``active``, and each one's ``scale``, ``tilt`` and ``level``.
        """
        space, common = self.space, self.links.common[:, None, None]
        starts = torch.clamp(start.T, space.low, space.high)[..., None]
        if fitter.starts > 1:
            fresh = space.starts(fitter.starts - 1, fitter.seed, False)
            starts = torch.cat([starts, torch.where(common, centre[:, None, None], fresh)], dim=2)
        best = _Best(starts[..., 0])
        settled = torch.ones_like(terms["active"])
        for level, owners in _by_level(terms["level"], terms["active"]):
            problems = _Penalised(self._problems(level), space, terms, centre, precision, best)
            with fused.enabled(problems.plain.is_fused):
                found = minimise(problems, starts[:, owners], owners, fitter.max_iterations, fitter.tolerance)
            settled[owners] = found.settled
        return self._columns(best.point) | {"objective": best.objective, "settled": settled}

    @torch.no_grad()
    def measure(self, position: Tensor, active: Tensor, scatter: bool) -> Columns:
        """The expansion at ``position`` ``(problems, coordinates)``, and what is needed to weigh and adjust it.

        ``scatter`` asks for the gradient's two ``variances``, which are also given where the loss must be scaled.
        """
        position, links = position.T.contiguous(), self.links
        fitted = self.task.at({k: value[self.space.problem] for k, value in self.values(position).items()})
        needed = fitted.model.needed_levels(self.group.batch.grid) if self.task.loss.traits().uses_method else None
        level = torch.zeros_like(self._owners)
        if needed is not None:
            level = level.scatter_reduce(0, self.space.problem, needed.expand(len(self.group.batch)), "amax")
        columns = self._columns(self._expand(position, level, active)) | {"level": level}
        free = ~links.common & ~columns["held"]
        curvature = columns["curvature"]
        if scatter or links.is_scaled:
            with torch.enable_grad():
                moments = gradient_moments(self.task.at_level(None), self.group, self.space, position, True)
            columns["variances"] = moments[2:].permute(3, 0, 1, 2)
        if links.adjusted.any():
            directions = responses(curvature + columns["prior_curvature"].diag_embed(), free)
            columns["information"] = self._information(position, curvature, columns["held"])
            slopes, bends = [], []
            for k in links.adjusted.nonzero()[:, 0].tolist():
                nudge, along = _NUDGE * (1 + position[k].abs()), [columns["information"]]
                for moved in (position + steps * nudge * directions[..., k].T for steps in (1, 2)):
                    there = self._expand(moved, level, active).curvature.permute(2, 0, 1)
                    along.append(self._information(moved, there, columns["held"]))
                differences = torch.stack(along).diff(dim=0) / nudge[:, None, None]
                slopes.append(differences[0])
                bends.append((differences[1] - differences[0]) / nudge[:, None, None])
            for name, parts in (("information_slopes", slopes), ("information_bends", bends)):
                columns[name] = torch.stack(parts, dim=1).nan_to_num(0, 0, 0)
        return columns

    @torch.no_grad()
    def values(self, position: Tensor) -> Columns:
        """The parameters at ``position`` ``(coordinates, problems)``."""
        natural = self.space.natural(list(position), self.task.take(self.space.longest), self._owners)
        return {c.name: natural[c.name].clamp(*c.declaration.limits) for c in self.space.coordinates}

    @torch.no_grad()
    def report(self, position: Tensor) -> Columns:
        """The parameters ``(problems, coordinates)``, and the loss with no penalty."""
        values, space = self.values(position.T), self.space
        fitted = self.task.at({name: value[space.problem] for name, value in values.items()})
        loss = space.by_problem(fitted.loss.objective(fitted.model, self.group.batch, validate=False))
        on_bound = ((space.low + 1e-12 >= position.T) | (space.high - 1e-12 <= position.T)).any(0)
        return {"values": torch.stack(list(values.values()), dim=1), "loss": loss, "on_bound": on_bound}

    def _problems(self, level: int) -> BatchProblems:
        problems = BatchProblems(self.task.at_level(level or None), self.group.batch, self.group.members, self.space)
        problems.series_at_once = max(1, problems.series_at_once >> level)
        return problems

    def _expand(self, position: Tensor, levels: Tensor, active: Tensor) -> Point:
        point = _Best(position).point
        for level, owners in _by_level(levels, active):
            problems = self._problems(level)
            problems.rescale = False
            with fused.enabled(problems.is_fused):
                _put(point, owners, problems.expand_exactly(position[:, owners], owners))
        return point

    def _columns(self, point: Point) -> Columns:
        space, position = self.space, point.position
        _, slope, bend = prior_penalty(self.links, ~self.links.common, position, space.scale)
        return {
            "position": position.T,
            "gradient": point.gradient.T.nan_to_num(0, 0, 0),
            "curvature": point.curvature.permute(2, 0, 1).nan_to_num(0, 0, 0),
            "prior_gradient": slope.T,
            "prior_curvature": bend.T,
            "held": ((position <= space.low + 1e-9) | (position >= space.high - 1e-9)).T,
        }

    def _information(self, position: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        """The curvature in the coordinates that are integrated out.

        Cox and Reid's adjustment wants them nearly orthogonal to the kernel, as the logarithm of a weight is.
        A weight then drops out smoothly as it nears 0.
        """
        stretch = torch.ones_like(position)
        for k, (c, in_logs) in enumerate(zip(self.links.coordinates, self.links.in_logs.tolist(), strict=True)):
            if c.is_amplitude and not c.in_kernel and not in_logs:
                stretch[k] = position[k] + c.in_loss
        stretch = torch.where(self.links.shared | held, 0, stretch.T)
        return curvature * stretch[:, :, None] * stretch[:, None]


class _Best:
    """Each problem's lowest objective so far, and the loss's own expansion there."""

    def __init__(self, position: Tensor) -> None:
        self.objective = torch.full_like(position[0], torch.inf)
        curvature = position.new_zeros(len(position), *position.shape)
        self.point = Point(position.clone(), self.objective.clone(), torch.zeros_like(position), curvature)

    def note(self, owner: Tensor, objective: Tensor, point: Point) -> None:
        self.objective.scatter_reduce_(0, owner, objective, "amin")
        rows = torch.arange(len(owner), device=owner.device)
        leading = torch.where((objective == self.objective[owner]) & objective.isfinite(), rows, -1)
        leader = torch.full_like(self.objective, -1, dtype=rows.dtype).scatter_reduce(0, owner, leading, "amax")
        owners = (leader >= 0).nonzero()[:, 0]
        _put(self.point, owners, point.take(leader[owners]))


class _Penalised:
    """For the optimiser: the scaled loss, its tilt, the priors and the pull to the centres. Shared coordinates stay."""

    def __init__(
        self, plain: BatchProblems, space: LinkedSpace, terms: Columns, centre: Tensor, precision: Tensor, best: _Best
    ) -> None:
        self.plain, self.space, self.terms, self.best = plain, space, terms, best
        self.centre, self.precision, self.shared = (
            centre[:, None],
            precision[:, None],
            space.frame.links.shared[:, None],
        )
        self.low, self.high = (torch.where(self.shared, self.centre, side) for side in (space.low, space.high))
        self.patience, self.single_steps = plain.patience, plain.single_steps

    def step_limits(self, position: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.plain.step_limits(position, owner)
        return torch.where(self.shared, 0, low), torch.where(self.shared, 0, high)

    def expand(self, position: Tensor, owner: Tensor) -> Point:
        point, links = self.plain.expand_exactly(position, owner), self.space.frame.links
        scale, tilt, position = self.terms["scale"][owner], self.terms["tilt"][owner].T, point.position
        value, gradient, curvature = prior_penalty(links, ~links.common, position, self.space.scale[:, owner])
        pull = self.precision * (position - self.centre)
        value = value + point.value / scale + (tilt * position + pull * (position - self.centre) / 2).sum(0)
        value = torch.where(value.isfinite(), value, torch.inf)
        self.best.note(owner, value, point)
        gradient = torch.where(self.shared, 0, gradient + point.gradient / scale + tilt + pull)
        curvature = point.curvature / scale + (curvature + self.precision).T.diag_embed().permute(1, 2, 0)
        curvature = torch.where(self.shared | self.shared[:, None], 0, curvature)
        return self.plain.downhill(replace(point, value=value, gradient=gradient, curvature=curvature), owner)


def _by_level(levels: Tensor, active: Tensor) -> Iterator[tuple[int, Tensor]]:
    """The problems that need each refinement of the method's grid."""
    for level in levels[active].unique().tolist():
        yield level, (active & (levels == level)).nonzero()[:, 0]


def _put(whole: Point, owners: Tensor, part: Point) -> None:
    for name, values in vars(part).items():
        getattr(whole, name)[..., owners] = values
