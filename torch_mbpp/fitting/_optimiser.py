"""Levenberg–Marquardt on many independent problems, each from several starts that race one another."""

from dataclasses import dataclass, fields
from typing import Protocol, Self

import torch
from torch import Tensor

from torch_mbpp.fitting._step import boxed_step, predicted_fall

_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-10
_MOST_DAMPING = 1e10
_CATCH_UP = 2.5
_SAME_VALLEY = 0.25
_FAR_BEHIND = 0.2


@dataclass
class Point:
    """A position ``(coordinates, rows)`` with the loss, its gradient and its curvature there."""

    position: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor

    def take(self, rows: Tensor) -> Self:
        return type(self)(*(getattr(self, field.name).index_select(-1, rows) for field in fields(self)))

    def where(self, keep: Tensor, other: Self) -> Self:
        return type(self)(*(torch.where(keep, getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


class Problems(Protocol):
    """``low`` and ``high`` are the bounds, ``(coordinates, problems)``. Every start gets ``patience`` steps."""

    low: Tensor
    high: Tensor
    patience: int

    def step_limits(self, position: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
        """How far down and up each coordinate may move in one step."""

    def expand(self, position: Tensor, owner: Tensor) -> Point:
        """At each position, or at a better one found on the way, for problem ``owner``; infinite where unusable."""


@dataclass(frozen=True)
class Minimum:
    """The best start of each problem."""

    position: Tensor
    value: Tensor
    iterations: Tensor
    settled: Tensor


def minimise(problems: Problems, starts: Tensor, owners: Tensor, max_iterations: int, tolerance: float) -> Minimum:
    """Minimise the problems ``owners`` from ``starts`` ``(coordinates, problems, starts)``.

    Every start has its own damping and stopping test, and leaves the batch when it stops. Finding the starts that
    go on is the only read from the device in an iteration.
    """
    _, count, tries = starts.shape
    rows = torch.arange(count * tries, device=starts.device)
    owner = owners.repeat_interleave(tries)
    point = problems.expand(starts.flatten(1), owner)
    positions, values = point.position.clone(), point.value.clone()
    iterations, settled = torch.zeros_like(rows), torch.zeros_like(rows, dtype=torch.bool)
    damping, stalls = torch.full_like(values, _FIRST_DAMPING), torch.zeros_like(rows)

    for iteration in range(max_iterations + 1):
        low, high = problems.step_limits(point.position, owner[rows])
        bold = boxed_step(point.gradient, point.curvature, _LEAST_DAMPING, low, high)
        potential = predicted_fall(point.gradient, point.curvature, bold)
        step = boxed_step(point.gradient, point.curvature, damping, low, high)
        expected = predicted_fall(point.gradient, point.curvature, step)
        negligible = tolerance * point.value.abs()

        done = ((potential.abs() <= negligible) & (expected.abs() <= negligible)) | (stalls >= 3)
        done |= (damping > _MOST_DAMPING) | (step.abs().amax(0) < 1e-13)
        settled[rows], iterations[rows] = done, torch.full_like(rows, iteration)
        going = ~done & point.value.isfinite()
        if tries > 1 and iteration >= problems.patience:
            reach = torch.maximum(potential, expected)
            going &= ~_beaten(point, reach, rows, positions, values, tries, iteration > problems.patience)
        keep = going.nonzero()[:, 0]
        if not len(keep) or iteration == max_iterations:
            break
        rows, point, step, expected = rows[keep], point.take(keep), step[:, keep], expected[keep]
        damping, stalls, negligible = damping[keep], stalls[keep], negligible[keep]

        target = torch.clamp(point.position + step, problems.low[:, owner[rows]], problems.high[:, owner[rows]])
        trial = problems.expand(target, owner[rows])
        fall = point.value - trial.value
        damping = _next_damping(damping, fall, expected)
        stalls = torch.where((fall <= negligible) & (expected.abs() <= negligible), stalls + 1, 0)
        point = trial.where(fall > 0, point)
        positions[:, rows], values[rows] = point.position, point.value

    best = _leaders(values, tries)
    return Minimum(positions[:, best], values[best], iterations[best], settled[best])


def _next_damping(damping: Tensor, fall: Tensor, expected: Tensor) -> Tensor:
    """Less where the quadratic model held, more where it did not."""
    agreement = torch.where(expected > 0, fall / expected, 0)
    eased = damping * (1 - (2 * agreement - 1) ** 3).clamp(0.1, 2)
    return torch.where(fall > 0, eased, (damping * 6).clamp_min(1e-6)).clamp_min(_LEAST_DAMPING)


def _leaders(values: Tensor, tries: int) -> Tensor:
    best = values.view(-1, tries).argmin(1)
    return best + tries * torch.arange(len(best), device=values.device)


def _beaten(
    point: Point, reach: Tensor, rows: Tensor, positions: Tensor, values: Tensor, tries: int, patience_is_over: bool
) -> Tensor:
    """Starts not worth going on with: too far behind their problem's best to catch up, or heading for its minimum."""
    problem = rows // tries
    leader = values.view(-1, tries)[problem].argmin(1) + tries * problem
    gap = point.value - values[leader]
    hopeless = gap > _CATCH_UP * reach
    # If a start's own quadratic model foresees the leader's loss at the leader's position, they share a valley.
    foreseen = predicted_fall(point.gradient, point.curvature, positions[:, leader] - point.position)
    following = (foreseen - gap).abs() <= _SAME_VALLEY * gap
    early = hopeless & (gap > _FAR_BEHIND * values[leader].abs())
    return (leader != rows) & (following | (hopeless if patience_is_over else early))
