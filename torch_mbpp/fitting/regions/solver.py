"""Fisher scoring with damping. A region's effects act on its own counts, so the cost is linear in the regions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mbpp._core.progress import progress
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.regions.problem import Curvature, Problem
from torch_mbpp.fitting.regions.space import RegionSpace

_LEAST_DEVIATION, _MOST_DEVIATION, _UPDATES = 0.02, 3.0, 10
# In log-likelihood: a step this small is a few hundredths of a standard error.
_SETTLED = 1e-3
_Point = tuple[Tensor, Tensor]
_STEPS, _NEAR, _STEADY_DEVIATION, _MOST_DAMPING = 3, 20.0, 0.01, 1e8


@dataclass(frozen=True)
class RegionSolution:
    """The estimate in the coordinates of a :class:`RegionSpace`, and the normal approximation around it.

    Attributes:
        covariance: Of ``common``.
        response: ``(regions, pooled, common)``, how the effects move with ``common``.
        doubt: ``(regions, pooled, pooled)``, their covariance at a given ``common``.
        deviations: The standard deviation of each pool's effects.
        leverage: That of the :class:`Ridge` along which the approximation bends.
    """

    common: Tensor
    effects: Tensor
    covariance: Tensor
    response: Tensor
    doubt: Tensor
    deviations: Tensor
    leverage: Tensor
    loss: float
    converged: bool


@torch.no_grad()
def solve(space: RegionSpace, batch: Batch, max_iterations: int) -> RegionSolution:
    """An iteration works out the information once, takes a few steps with it, and then learns the pools' sizes."""
    problem = Problem(space, batch)
    at = problem.start, problem.start.new_zeros(len(batch), len(space.pooled))
    # A fall is spread over the regions' effects, so what counts as small grows with their number.
    unit, damping, gain, converged = max(1.0, len(batch) / 50), 0.1, math.inf, False
    pace, last_change = torch.ones_like(problem.deviations), torch.zeros_like(problem.deviations)
    for _ in progress(range(max_iterations), "Fitting regions: round", stops_early=True):
        information, is_near = problem.information(*at)[0], gain < _NEAR * unit
        if is_near and space.pooled:
            problem.integrate_effects(information, *at)
        curvature, gain = problem.curvature(information, at[0]), 0.0
        for _ in range(_STEPS):
            at, fall, damping = _descend(problem, curvature, at, damping)
            if (gain := gain + fall) > _NEAR * unit or fall < _SETTLED * unit:
                break
        if not is_near:
            continue
        before = problem.deviations
        change = (_likeliest_deviations(problem, information, at[1]) / before).log()
        # The sizes and the centres push each other, so a size that turns back goes on more slowly.
        pace, last_change = torch.where(change * last_change < 0, pace / 2, (1.2 * pace).clamp_max(1)), change
        after = before * (pace * change).exp()
        is_steady = bool(((after - before).abs() < _STEADY_DEVIATION * before.clamp_min(0.5)).all())
        if converged := gain < 10 * _SETTLED * unit and is_steady:
            break
        problem.deviations = after
        at = min(at, (at[0], _followed(problem, information, at[1], before)), key=lambda x: float(problem.value(*x)))
    return _solution(problem, *at, converged and damping < _MOST_DAMPING)


def _descend(problem: Problem, curvature: Curvature, at: _Point, damping: float) -> tuple[_Point, float, float]:
    """A lower point if there is one, the fall, and the next damping."""
    value, *gradients = problem.gradients(*at)
    if not (value.isfinite() and gradients[0].isfinite().all()):
        raise InputError("The regions' loss is not finite. Check the frozen parameters, bounds and priors.")
    while damping < _MOST_DAMPING:
        trial, foreseen = _step(problem, curvature, at, gradients, damping)
        trial, fall, length = _along(problem, at, trial, float(value), foreseen)
        if fall > 0:
            return trial, fall, damping * (0.2 if length > 0.5 else 1 if length > 0.2 else 3)
        if 0 <= foreseen < _SETTLED / 10:
            break
        damping = max(10 * damping, 1e-3)
    return at, 0.0, damping


def _along(problem: Problem, at: _Point, trial: _Point, value: float, foreseen: float) -> tuple[_Point, float, float]:
    """The best of a step by a parabola, its fall and its length. Outliers bend the loss more than Fisher expects."""
    fall = value - float(problem.value(*trial))
    if not (foreseen > 0 and fall < 0.8 * foreseen):
        return trial, fall, 1.0
    length = max(1 / (2 - fall / foreseen), 0.1)
    common = problem.ridge.moved(at[0], length * problem.ridge.between(at[0], trial[0]))
    shorter = common.clamp(problem.space.low, problem.space.high), at[1].lerp(trial[1], length)
    less = value - float(problem.value(*shorter))
    return (shorter, less, length) if less > fall else (trial, fall, 1.0)


def _step(
    problem: Problem, curvature: Curvature, at: _Point, gradients: list[Tensor], damping: float
) -> tuple[_Point, float]:
    """The next point, and about how much lower the loss should be there. A coordinate that meets a bound stays."""
    (common, effects), (by_common, by_effects), space = at, gradients, problem.space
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
    target = torch.where(held, target, problem.ridge.moved(common, move).clamp(space.low, space.high))
    return (target, effects + shift), -float(by_common @ move + (by_effects * shift).sum()) / 2


def _likeliest_deviations(problem: Problem, information: Tensor, effects: Tensor) -> Tensor:
    """Fellner–Schall updates, which raise the Laplace approximation of the marginal likelihood."""
    size, before = len(problem.start), problem.deviations
    own, deviations = information[:, size:, size:], before
    pull = problem.with_pools(own) @ effects[..., None]
    for _ in range(_UPDATES):
        doubt = torch.linalg.inv(own + (deviations**-2).diag())
        learnt = (1 - doubt.diagonal(dim1=1, dim2=2) / deviations**2).sum(0).clamp_min(1e-9)
        squares = ((doubt @ pull) * (doubt @ (pull - 2 * problem.lean[..., None]))).sum((0, 2))
        deviations = (squares.clamp_min(0) / learnt).sqrt().clamp(before / 2, before * 2)
        deviations = deviations.clamp(_LEAST_DEVIATION, _MOST_DEVIATION)
    return deviations


def _followed(problem: Problem, information: Tensor, effects: Tensor, before: Tensor) -> Tensor:
    """Where the effects should lie, now that the pools' sizes are no longer as ``before``."""
    own = information[:, len(problem.start) :, len(problem.start) :]
    return torch.linalg.solve(problem.with_pools(own), (own + (before**-2).diag()) @ effects[..., None])[..., 0]


def _solution(problem: Problem, common: Tensor, effects: Tensor, converged: bool) -> RegionSolution:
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
    return RegionSolution(
        common, effects, covariance, response, doubt, problem.deviations, problem.ridge.leverage, loss, converged
    )
