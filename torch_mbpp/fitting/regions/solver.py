"""Fisher scoring with damping. A region's effects act on its own counts, so the cost is linear in the regions."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.regions.space import RegionSpace
from torch_mbpp.observations import GeneralisedPoisson

_STEP, _CELLS_AT_ONCE = 1e-6, 8192
_FIRST_DEVIATION, _LEAST_DEVIATION, _MOST_DEVIATION = 0.5, 0.02, 3.0
# In log-likelihood: a step this small is a few hundredths of a standard error.
_SETTLED = 1e-3
# The information is worked out again once the loss has fallen by this much.
_STALE = 2.0
_Point = tuple[Tensor, Tensor]
_NEAR, _STEADY_DEVIATION, _MOST_DAMPING = 20.0, 0.01, 1e8


@dataclass(frozen=True)
class RegionSolution:
    """The estimate in the coordinates of a :class:`RegionSpace`, and the normal approximation around it.

    Attributes:
        covariance: Of ``common``.
        response: ``(regions, pooled, common)``, how the effects move with ``common``.
        doubt: ``(regions, pooled, pooled)``, their covariance at a given ``common``.
        deviations: The standard deviation of each pool's effects.
    """

    common: Tensor
    effects: Tensor
    covariance: Tensor
    response: Tensor
    doubt: Tensor
    deviations: Tensor
    loss: float
    converged: bool


class _Curvature(NamedTuple):
    """Blocks of the information: common by common, each region's effects by common, and those by themselves."""

    common: Tensor
    mixed: Tensor
    own: Tensor

    def reduced(self, damping: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """The Schur complement, and the ``response`` and ``doubt`` of a solution."""
        common, own = (x + damping * torch.diag_embed(x.diagonal(dim1=-2, dim2=-1)) for x in (self.common, self.own))
        doubt = torch.linalg.inv(own)
        response = -doubt @ self.mixed
        return common + (self.mixed.mT @ response).sum(0), response, doubt


class _Problem:
    """The penalised loss. ``deviations`` are learnt between steps."""

    def __init__(self, space: RegionSpace, batch: Batch) -> None:
        self.space, self.batch = space, batch
        self.start, self.widths = space.start(batch)
        self.deviations = self.start.new_full((len(space.pooled),), _FIRST_DEVIATION)

    def value(self, common: Tensor, effects: Tensor) -> Tensor:
        pulls = (effects / self.deviations).square().sum() / 2
        return self.space.at(common, effects).loss(self.batch) + pulls + self._priors(common)

    def gradients(self, common: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with recording_gradients():
            leaves = common.clone().requires_grad_(), effects.clone().requires_grad_()
            value = self.value(*leaves)
            by_common, by_effects = torch.autograd.grad(value, leaves, materialize_grads=True)
        return value.detach(), by_common, by_effects

    def information(self, common: Tensor, effects: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """``(regions, coordinates, coordinates)``, and if ``exact`` the scores ``(coordinates, regions, intervals)``.

        Steps hold the missing counts at their expected values, which spares the filter's loop.
        """
        batch, size = self.batch, len(common)
        found = self.space.at(common, effects).filter(batch)
        filled = batch.replace(counts=found.counts, mask=torch.ones_like(batch.mask))
        held = found if batch.mask.all() else self.space.at(common, effects).filter(filled)
        steps = _STEP * torch.cat([self.widths.clamp_max(1), common.new_ones(effects.shape[1])])
        slopes = common.new_empty(2, len(steps), *batch.counts.shape)
        for k, move in enumerate(steps.diag()):
            data, base = (batch, found) if exact and k < size else (filled, held)
            moved = self.space.at(common + move[:size], effects + move[size:]).filter(data)
            torch.sub(moved.mean, base.mean, out=slopes[0, k]).div_(steps[k])
            torch.sub(moved.variance, base.variance, out=slopes[1, k]).div_(steps[k])
        weights = batch.effective_weights * (torch.arange(batch.counts.shape[1], device=common.device) > 0)
        blocks, scores, stride = [], [], max(1, _CELLS_AT_ONCE // batch.counts.shape[1])
        for rows in (slice(first, first + stride) for first in range(0, len(batch), stride)):
            law = GeneralisedPoisson(found.mean[rows], found.variance[rows])
            score, roots = law.scores_and_information(batch.counts[rows], *slopes[:, :, rows])
            roots = (roots * weights[rows]).permute(2, 1, 0, 3).flatten(2)
            blocks.append(roots @ roots.mT)
            scores.append(score * weights[rows] if exact else score[..., :0].clone())
        return torch.cat(blocks), torch.cat(scores, dim=1)

    def curvature(self, information: Tensor, common: Tensor) -> _Curvature:
        size = len(common)
        own = information[:, size:, size:] + (self.deviations**-2).diag()
        shared = information[:, :size, :size].sum(0) + self.prior_curvature(common)
        return _Curvature(shared, information[:, size:, :size], own)

    def prior_curvature(self, common: Tensor) -> Tensor:
        with recording_gradients():
            bends = torch.autograd.functional.hessian(self._priors, common.clone()).diagonal()
        return bends.maximum(self.widths**-2).diag()

    def _priors(self, common: Tensor) -> Tensor:
        priors = [slot.declaration.prior for slot in self.space.slots.values()]
        weak, values = ((common - self.start) / self.widths).square() / 2, self.space.centres(common).values()
        terms = zip(priors, weak, values, strict=True)
        return torch.stack([own if prior is None else -prior.log_density(x) for prior, own, x in terms]).sum()


@torch.no_grad()
def solve(space: RegionSpace, batch: Batch, max_iterations: int) -> RegionSolution:
    problem = _Problem(space, batch)
    common, effects = problem.start, problem.start.new_zeros(len(batch), len(space.pooled))
    damping, converged, fallen = 0.1, False, math.inf
    for _ in range(max_iterations):
        value, *gradients = problem.gradients(common, effects)
        if not (value.isfinite() and gradients[0].isfinite().all()):
            raise InputError("The regions' loss is not finite. Check the frozen parameters, bounds and priors.")
        if fallen > _STALE:
            information, fallen = problem.information(common, effects)[0], 0.0
        curvature, gain = problem.curvature(information, common), 0.0
        while damping < _MOST_DAMPING:
            trial, foreseen = _step(space, curvature, (common, effects), gradients, damping)
            trial, fall, length = _along(problem, (common, effects), trial, float(value), foreseen)
            if fall > 0:
                (common, effects), gain = trial, fall
                damping *= 0.2 if length > 0.5 else 1 if length > 0.2 else 3
                break
            if 0 <= foreseen < _SETTLED / 10:
                break
            damping = max(10 * damping, 1e-3)
        before, fallen = problem.deviations, fallen + gain + _STALE / 4
        if gain < _NEAR and space.pooled:
            effects = _learn_deviations(problem, information, common, effects)
        is_steady = bool(((problem.deviations - before).abs() < _STEADY_DEVIATION * before.clamp_min(0.2)).all())
        if converged := gain < _SETTLED and is_steady:
            break
    return _solution(problem, common, effects, converged and damping < _MOST_DAMPING)


def _along(problem: _Problem, at: _Point, trial: _Point, value: float, foreseen: float) -> tuple[_Point, float, float]:
    """The best of a step by a parabola, its fall and its length. Outliers bend the loss more than Fisher expects."""
    fall = value - float(problem.value(*trial))
    if not (foreseen > 0 and fall < 0.8 * foreseen):
        return trial, fall, 1.0
    length = max(1 / (2 - fall / foreseen), 0.1)
    shorter = at[0].lerp(trial[0], length), at[1].lerp(trial[1], length)
    less = value - float(problem.value(*shorter))
    return (shorter, less, length) if less > fall else (trial, fall, 1.0)


def _step(
    space: RegionSpace, curvature: _Curvature, at: _Point, gradients: list[Tensor], damping: float
) -> tuple[_Point, float]:
    """The next point, and about how much lower the loss should be there. A coordinate that meets a bound stays."""
    (common, effects), (by_common, by_effects) = at, gradients
    schur, response, doubt = curvature.reduced(damping)
    slope = by_common + (response * by_effects[..., None]).sum((0, 1))
    held = ((common <= space.low) & (slope > 0)) | ((common >= space.high) & (slope < 0))
    move = torch.zeros_like(common)
    for _ in common:
        free, move = ~held, move * held
        move[free] = -torch.linalg.solve(schur[free][:, free], (slope + schur @ move)[free])
        target = (common + move).clamp(space.low, space.high)
        stopped, move = free & (target != common + move), target - common
        if not stopped.any():
            break
        held = held | stopped
    shift = response @ move - (doubt @ by_effects[..., None])[..., 0]
    return (target, effects + shift), -float(by_common @ move + (by_effects * shift).sum()) / 2


def _learn_deviations(problem: _Problem, information: Tensor, common: Tensor, effects: Tensor) -> Tensor:
    """Fellner–Schall updates, which raise the Laplace approximation of the marginal likelihood. The effects follow."""
    pull = problem.curvature(information, common).own @ effects[..., None]
    for _ in range(4):
        doubt = torch.linalg.inv(problem.curvature(information, common).own)
        learnt = (1 - doubt.diagonal(dim1=1, dim2=2) / problem.deviations**2).sum(0)
        found = ((doubt @ pull)[..., 0].square().sum(0) / learnt.clamp_min(1e-9)).sqrt()
        found = found.clamp(problem.deviations / 1.2, problem.deviations * 1.2)
        problem.deviations = found.clamp(_LEAST_DEVIATION, _MOST_DEVIATION)
    moved = torch.linalg.solve(problem.curvature(information, common).own, pull)[..., 0]
    return moved if problem.value(common, moved) < problem.value(common, effects) else effects


def _solution(problem: _Problem, common: Tensor, effects: Tensor, converged: bool) -> RegionSolution:
    """Regions share shocks that the model lacks. So the scores are summed over regions within each interval, and
    wherever their scatter exceeds the information, it sets the covariance."""
    information, scores = problem.information(common, effects, exact=True)
    schur, response, doubt = problem.curvature(information, common).reduced()
    by_interval = scores[: len(common)].sum(1) + torch.einsum("rec,ert->ct", response, scores[len(common) :])
    of_pools = (response.mT @ (response / problem.deviations[:, None] ** 2)).sum(0)
    scatter = by_interval @ by_interval.T + of_pools + problem.prior_curvature(common)
    root = torch.linalg.inv(torch.linalg.cholesky(schur))
    excess, axes = torch.linalg.eigh(root @ scatter @ root.T)
    covariance = root.T @ (axes * excess.clamp_min(1)) @ axes.T @ root
    loss = float(problem.space.at(common, effects).loss(problem.batch))
    return RegionSolution(common, effects, covariance, response, doubt, problem.deviations, loss, converged)
