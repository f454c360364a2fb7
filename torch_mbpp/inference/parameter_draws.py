"""Parameters drawn from about a fit, so that forecasts carry its uncertainty."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp._core.tensors import constant
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference.covariance import covariances

_PROPOSALS, _CHECKED, _ENOUGH, _ATTEMPTS = 10_000, 200, 30, 8
# With standard errors below this in the fitter's coordinates, the loss is close to a parabola.
_SMALL_ERROR = 0.3
_WIDEST, _WIDEST_SHARE = 10.0, 0.5
_EVENTS_AT_ONCE = 20_000


def leeway(parameters: int) -> float:
    """A fall in log-likelihood that rules a draw out: about the 99.9% point of half a chi-square."""
    return 4 + 1.5 * parameters


def _is_on_bound(point: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (point <= low + 1e-9) | (point >= high - 1e-9)


@dataclass(frozen=True)
class Neighbourhood:
    """Fitted problems in the fitter's coordinates. ``covariance`` holds several estimates; the largest counts."""

    task: Task
    group: ProblemBatch
    space: SearchSpace
    position: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, task: Task, group: ProblemBatch) -> "Neighbourhood":
        """For problems that were each fitted alone."""
        task = task.on(group.batch).at_level(None)
        with torch.no_grad():
            space = SearchSpace(task, group.batch, group.members)
            position = space.position_of(space.own_values)
        with recording_gradients():
            return cls(task, group, space, position, covariances(task, group, space, position)[0].detach())

    @torch.no_grad()
    def draw(self, problem: int, count: int, generator: np.random.Generator) -> dict[str, Tensor]:
        """Each free parameter, ``(count,)``: normal about the fit, and within the bounds.

        Where the normal is a poor guide, draws that the problem's own data rule out are dropped.
        """
        centre, low, high = (
            part[:, problem].cpu().numpy() for part in (self.position, self.space.low, self.space.high)
        )
        errors, root = self._spread(problem, high - low)
        is_doubtful = (errors > _SMALL_ERROR).any() or _is_on_bound(centre, low, high).any()
        low, high, kept = np.minimum(low, centre), np.maximum(high, centre), centre[None]
        for attempt in range(_ATTEMPTS):
            points = centre + generator.normal(size=(_PROPOSALS, len(centre))) @ root.T * errors / 2**attempt
            points = points[((points >= low) & (points <= high)).all(1)]
            if is_doubtful and len(points):
                losses = self._losses(problem, np.vstack([centre, points[:_CHECKED]]))
                points = points[:_CHECKED][losses[1:] - losses[0] < leeway(len(centre))]
            kept = points if len(points) > len(kept) else kept
            if len(kept) >= _ENOUGH:
                break
        return self._natural(problem, kept[np.arange(count) % len(kept)])

    @torch.no_grad()
    def scatter(self, count: int) -> dict[str, Tensor]:
        """Each free parameter, ``(problems, count)``: the fit, then mirrored pairs of draws.

        Draws cut off at a bound would be biased. So one that lies on a bound stays there, and sizes of noise move in
        proportion. The caller drops those that the data rule out. A problem's draws depend on its row alone.
        """
        centre, low, high = (part.T.cpu().numpy() for part in (self.position, self.space.low, self.space.high))
        points = np.repeat(centre[:, None], count, axis=1)
        is_noise = np.array([c.is_amplitude and not (c.is_weight or c.in_kernel) for c in self.space.coordinates])
        for problem, row in enumerate(self.group.problems.tolist()):
            errors, root = self._spread(problem, high[problem] - low[problem])
            own = centre[problem]
            is_held = _is_on_bound(own, low[problem], high[problem])
            root = root - root @ np.linalg.pinv(root[is_held]) @ root[is_held]
            normal = np.random.default_rng(row).normal(size=(count // 2, len(errors))) @ root.T
            normal = np.concatenate([normal, -normal])[: count - 1]
            in_proportion = own * np.exp(normal * np.minimum(errors / np.abs(own).clip(1e-300), _WIDEST_SHARE))
            points[problem, 1:] = np.where(is_noise, in_proportion, own + normal * errors)
        points = points.clip(np.minimum(low, centre)[:, None], np.maximum(high, centre)[:, None])
        owner = torch.arange(len(centre), device=self.position.device).repeat_interleave(count)
        values = self._natural(owner, points.reshape(len(owner), -1))
        return {name: value.view(-1, count) for name, value in values.items()}

    def _spread(self, problem: int, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors, no wider than the ``room`` between the bounds, and a square root of the correlations."""
        estimates = self.covariance[:, problem].nan_to_num(0).cpu().numpy()
        variances = estimates.diagonal(axis1=1, axis2=2).clip(1e-300)
        largest = np.log(variances).sum(1).argmax()
        errors = np.sqrt(variances[largest])
        strengths, directions = np.linalg.eigh((estimates[largest] / errors / errors[:, None]).clip(-1, 1))
        return np.minimum(np.where(errors > 1e-100, errors, 0), room.clip(max=_WIDEST)), directions * np.sqrt(
            strengths.clip(0)
        )

    def _natural(self, problems: Tensor | int, points: np.ndarray) -> dict[str, Tensor]:
        owner = torch.as_tensor(problems, device=self.position.device).expand(len(points)).contiguous()
        return self.space.natural(
            list(constant(points, self.position).T), self.task.take(self.space.longest[owner]), owner
        )

    def _losses(self, problem: int, points: np.ndarray) -> np.ndarray:
        values, members = self._natural(problem, points), self.group.members[problem]
        members, batch = members[members >= 0], self.group.batch
        pairs = torch.cartesian_prod(torch.arange(len(points), device=members.device), members)
        totals = self.position.new_zeros(len(points))
        for chunk in pairs.split(max(1, _EVENTS_AT_ONCE // self.task.loss.footprint(self.task.model, batch))):
            draws, series = chunk.T
            task = self.task.take(series).at({name: value[draws] for name, value in values.items()})
            totals.index_add_(0, draws, task.loss.objective(task.model, batch.take(series), validate=False))
        return totals.cpu().numpy()
