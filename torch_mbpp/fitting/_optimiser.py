"""Levenberg–Marquardt on many independent problems, each from several starts that race one another."""

from dataclasses import dataclass, fields
from typing import Protocol, Self

import torch
from torch import Tensor

from torch_mbpp._core import search_rules as rules
from torch_mbpp._core.devices import takes_gpu_path
from torch_mbpp._core.progress import progress
from torch_mbpp._core.tensors import constant
from torch_mbpp.fitting._step import boxed_step, predicted_fall

# Multiples of a start's damping: none, its own, and others with the largest last.
_FAN_DAMPINGS = (0.0, 1.0, 0.03, 30.0)
# Multiples of the step and of the last move. Adding the last move straightens a zigzag along a valley.
_FAN_MIXES = ((1.0, 0.0), (0.4, 0.0), (2.0, 0.0), (5.0, 0.0), (1.0, 1.0), (0.5, 0.4), (2.0, 2.0))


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
    """``low`` and ``high`` are the bounds, ``(coordinates, problems)``. Every start gets ``patience`` steps.

    On a GPU, a start tries many steps at once after its first ``single_steps``.
    """

    low: Tensor
    high: Tensor
    patience: int
    single_steps: int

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
    damping, stalls = torch.full_like(values, rules.FIRST_DAMPING), torch.zeros_like(rows)
    fan = _Fan(values) if takes_gpu_path(starts.device) else None

    for iteration in (shown := progress(range(max_iterations + 1), "Fitting: step", stops_early=True)):
        shown.set_postfix_str(f"{len(rows):,} of {count * tries:,} starts left", refresh=False)
        low, high = problems.step_limits(point.position, owner)
        step, potential, expected = (_steps if fan is None else fan.open)(point, damping, low, high)
        negligible = tolerance * point.value.abs()

        done = ((potential.abs() <= negligible) & (expected.abs() <= negligible)) | (stalls >= rules.MOST_STALLS)
        done |= (damping > rules.MOST_DAMPING) | (step.abs().amax(0) < rules.LEAST_STEP)
        settled[rows], iterations[rows] = done, torch.full_like(rows, iteration)
        going = ~done & point.value.isfinite()
        if tries > 1 and iteration >= problems.patience:
            reach = torch.maximum(potential, expected)
            going &= ~_beaten(point, reach, rows, positions, values, tries, iteration > problems.patience)
        keep = going.nonzero()[:, 0]
        if not len(keep) or iteration == max_iterations:
            break
        rows, owner, point, expected = rows[keep], owner[keep], point.take(keep), expected[keep]
        damping, stalls, negligible = damping[keep], stalls[keep], negligible[keep]

        if fan is None or iteration < problems.single_steps:
            trial = _expand_inside(problems, point.position + step[:, keep], owner)
            fall = point.value - trial.value
            damping, tried = _next_damping(damping, fall, expected), 1
        else:
            (trial, fall, damping), tried = fan.try_all(problems, point, owner, keep), rules.MOST_STALLS
        stalls = torch.where((fall <= negligible) & (expected.abs() <= negligible), stalls + tried, 0)
        point = trial.where(fall > 0, point)
        positions[:, rows], values[rows] = point.position, point.value

    best = _leaders(values, tries)
    return Minimum(positions[:, best], values[best], iterations[best], settled[best])


def _steps(point: Point, damping: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The step at each start's damping, and the falls predicted without damping and with it."""
    bold, step = (boxed_step(point.gradient, point.curvature, d, low, high) for d in (rules.LEAST_DAMPING, damping))
    potential, expected = (predicted_fall(point.gradient, point.curvature, move) for move in (bold, step))
    return step, potential, expected


def _expand_inside(problems: Problems, target: Tensor, owner: Tensor) -> Point:
    return problems.expand(target.clamp(problems.low[:, owner], problems.high[:, owner]), owner)


class _Fan:
    """Steps of several dampings and lengths, tried at once. On a GPU, more rows cost less than more iterations."""

    def __init__(self, like: Tensor) -> None:
        self._factors = constant(_FAN_DAMPINGS, like)[:, None]
        self._lengths, self._momenta = constant(_FAN_MIXES, like).T[..., None, None]
        self._moved = like.new_zeros(1, 1)

    def open(self, point: Point, damping: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As :func:`_steps`, keeping all the steps for :meth:`try_all`."""
        count = len(self._factors)
        self._dampings = (self._factors * damping).clamp_min(rules.LEAST_DAMPING)
        gradient, curvature = point.gradient.tile(count), point.curvature.tile(count)
        steps = boxed_step(gradient, curvature, self._dampings.flatten(), low.tile(count), high.tile(count))
        falls = predicted_fall(gradient, curvature, steps).view(count, -1)
        steps = steps.unflatten(1, (count, -1))
        mixed = torch.addcmul(steps[:, None] * self._lengths, self._moved[:, None, None], self._momenta)
        self._steps = mixed.clamp(low[:, None, None], high[:, None, None]).flatten(1, 2)
        return steps[:, 1], falls[0], falls[1]

    def try_all(self, problems: Problems, point: Point, owner: Tensor, keep: Tensor) -> tuple[Point, Tensor, Tensor]:
        """For the rows ``keep`` of the last opening: the best trial, its fall, and the damping to go on with."""
        targets = point.position[:, None] + self._steps[..., keep]
        trials = _expand_inside(problems, targets.flatten(1), owner.tile(targets.shape[1]))
        best = trials.value.view(-1, len(keep)).argmin(0)
        trial = trials.take(torch.arange(len(keep), device=keep.device).add_(best, alpha=len(keep)))
        fall = point.value - trial.value
        better = fall > 0
        self._moved = (trial.position - point.position).where(better, 0)
        used, firmer = self._dampings[best % len(self._factors), keep], self._dampings[-1, keep] * 100
        return trial, fall, torch.where(better, used, firmer.clamp_min(1e-6))


def _next_damping(damping: Tensor, fall: Tensor, expected: Tensor) -> Tensor:
    """Less where the quadratic model held, more where it did not."""
    agreement = torch.where(expected > 0, fall / expected, 0)
    eased = damping * (1 - (2 * agreement - 1) ** 3).clamp(0.1, 2)
    return torch.where(fall > 0, eased, (damping * 6).clamp_min(1e-6)).clamp_min(rules.LEAST_DAMPING)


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
    hopeless = gap > rules.CATCH_UP * reach
    # If a start's own quadratic model foresees the leader's loss at the leader's position, they share a valley.
    foreseen = predicted_fall(point.gradient, point.curvature, positions[:, leader] - point.position)
    following = (foreseen - gap).abs() <= rules.SAME_VALLEY * gap
    early = hopeless & (gap > rules.FAR_BEHIND * values[leader].abs())
    return (leader != rows) & (following | (hopeless if patience_is_over else early))
