"""Other reasons than self-excitation for counts to rise and fall together, each as a variant of the fitted model."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.terms import total_masses
from torch_mbpp.data import Batch
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.forecasting.baselines import WEEK
from torch_mbpp.inference.profile import Values, kernel_sizes
from torch_mbpp.modulation import Drift, Modulation
from torch_mbpp.modulation.change_point import ChangePoint
from torch_mbpp.modulation.drift import drift_in
from torch_mbpp.observations import ReportNoise, Weekday
from torch_mbpp.observations.week import days_covered
from torch_mbpp.parameters import Domain, Real

_LEAST_WEEKS = 3
# An F statistic with 6 degrees of freedom passes this by chance about once in twenty times.
_WEEKLY_HINT = 2.1
_SHORTEST_STRETCH = 3
_HARDLY_ANY = 0.02


@dataclass(frozen=True)
class Rival:
    """Handicaps are in units of log-likelihood.

    Attributes:
        kind: What a warning calls it.
        to_win: What it must gain for its estimates to be reported.
        to_count: What it must gain for a ratio to enter the interval. A step is the best of many that were tried.
        slack: How much further than usual the loss may rise at the interval's lower end. By chance a random walk often
            seems to return to its mean, as excitation does, so the likelihood ratio has a longer tail than χ².
    """

    kind: str
    to_win: float
    to_count: float = 0.0
    slack: float = 0.0


RIVALS = {
    "drift": Rival("drift", 2.5, slack=1.2),
    "trend": Rival("drift", 7.0, 0.5),
    "step": Rival("step", 7.0, 5.0),
    "weekly": Rival("weekly", 9.0),
    "noise": Rival("noise", 3.0),
}


class _Trend(Modulation):
    """A parabola in the logarithm. A slow kernel bends the mean at no cost in variance, and so must its rival."""

    domains: ClassVar[Mapping[str, Domain]] = {
        "trend_span": Real(),
        "trend_rise": Real(search=(-20.0, 20.0)),
        "trend_bow": Real(search=(-20.0, 20.0)),
    }

    def __init__(self, span: Tensor) -> None:
        super().__init__(trend_span=span, trend_rise=0.0, trend_bow=0.0, frozen=["trend_span"])

    def _log_factor(self, t: Tensor, trend_span: Tensor, trend_rise: Tensor, trend_bow: Tensor) -> Tensor:
        place = (t / trend_span).clamp_max(1) - 0.5
        return place * (trend_rise + trend_bow * place)


def _noise() -> ReportNoise:
    return ReportNoise(0.0, 0.0, frozen=["event_noise_square"])


def with_noise(task: Task) -> Task:
    """A model that already says how events are reported is left to say it."""
    if task.model.reporting is not None:
        return task
    task = copy.deepcopy(task)
    task.model.reporting = _noise().to(task.device, task.dtype)
    return task


def with_week(task: Task, batch: Batch) -> Task:
    """The factors start from each day's mean count."""
    task, days, week = copy.deepcopy(task), days_covered(batch)[:, batch.grid.lead :], Weekday()
    means = (batch.counts[:, None] @ days / (batch.mask[:, None].to(days.dtype) @ days).clamp_min(1))[:, 0]
    factors = dict(zip(week.days, (means / means.mean(1, keepdim=True)).T, strict=True))
    week.to(task.device, task.dtype).set(**{name: factors[name] for name in week.values()})
    stages = week * (_noise() if task.model.reporting is None else task.model.reporting)
    task.model.reporting = stages.to(task.device, task.dtype)
    return task


def moving_backgrounds(task: Task, batch: Batch) -> dict[str, Task]:
    """There are none where the outside events were observed."""
    if task.loss.endogenous:
        return {}
    factors: dict[str, Modulation] = {}
    if drift_in(task.model.background) is None:
        factors["drift"] = Drift(_roughness(batch))
    factors["trend"] = _Trend(batch.grid.end[:, 0].expand(len(batch)))
    factors["step"] = ChangePoint(*_likeliest_step(batch))
    found = {name: copy.deepcopy(task) for name in factors}
    for name, factor in factors.items():
        model = found[name].model
        factor = factor.to(task.device, task.dtype)
        model.background = factor if model.background is None else model.background * factor
    return found


@torch.no_grad()
def unexcited(task: Task, batch: Batch, values: Values) -> Values:
    """A start in the rival's own valley: hardly any offspring, and outside events that make up the counts."""
    model, grid = task.at(values).model.on(batch), batch.grid
    outside = total_masses(model.source_terms(grid), grid)[:, grid.lead :]
    # A drift sets out from the first counts, wherever it goes later.
    used = batch.mask if drift_in(model.background) is None else batch.mask & (batch.mask.cumsum(1) <= WEEK)
    growth = (((batch.counts * used).sum(1) + 0.5) / outside.where(used, 0).sum(1)).nan_to_num(1, 1)
    fall = (_HARDLY_ANY / model.branching_ratio).clamp_max(1)
    weights = {c.name: values[c.name] * growth for c in free_coordinates(task) if c.is_weight}
    return values | weights | {name: values[name] * fall for name in kernel_sizes(task)}


def hints_at_a_week(task: Task, batch: Batch) -> Tensor:
    """Whether counts differ from their week's mean by their place in it. This only spares fits that would lose."""
    length = batch.counts.shape[1]
    never = torch.zeros_like(batch.lengths, dtype=torch.bool)
    if length < _LEAST_WEEKS * WEEK or any(isinstance(part, Weekday) for part in task.model.modules()):
        return never
    is_daily = (batch.edges.diff() == batch.edges[:, :2].diff()).all(1)
    if batch.calendar is not None:
        is_daily = is_daily & ((batch.calendar[:, 1] * batch.edges[:, :2].diff()[:, 0] - 1).abs() < 1e-6)
    roots, seen = batch.counts.sqrt().unfold(1, WEEK, 1), batch.mask.unfold(1, WEEK, 1)
    middle = WEEK // 2
    errors = (roots[..., middle] - roots.sum(2) / seen.sum(2).clamp_min(1)) * seen[..., middle]
    day = torch.eye(WEEK, dtype=errors.dtype, device=errors.device)[torch.arange(errors.shape[1]) % WEEK]
    sizes = seen[..., middle].to(errors.dtype) @ day
    between = ((errors @ day) ** 2 / sizes.clamp_min(1)).sum(1)
    within = (errors.square().sum(1) - between) / (sizes.sum(1) - WEEK).clamp_min(1)
    return is_daily & (batch.mask.sum(1) >= _LEAST_WEEKS * WEEK) & (between / (WEEK - 1) > _WEEKLY_HINT * within)


def _roughness(batch: Batch) -> Tensor:
    """The variance that the counts' logarithm gains in an interval, judged a week apart."""
    logs, both = batch.counts.log1p(), batch.mask[:, WEEK:] & batch.mask[:, :-WEEK]
    squares = (logs[:, WEEK:] - logs[:, :-WEEK]).square() * both
    return (squares.sum(1) / (WEEK * both.sum(1).clamp_min(1))).clamp(1e-4, 0.1)


def _likeliest_step(batch: Batch) -> tuple[Tensor, Tensor]:
    """The time and the size of the one step that fits the counts best, were they Poisson."""
    edges = batch.edges.expand(len(batch), -1)
    # The first count may hold a burst, which the model explains in its own way.
    seen = batch.mask & (torch.arange(batch.mask.shape[1], device=edges.device) > 0)
    early = torch.stack([batch.counts * seen, edges.diff() * seen, seen]).cumsum(2)
    events, time, intervals = torch.stack([early, early[..., -1:] - early], dim=1)
    rates = (events + 0.5) / time.clamp_min(1e-300)
    fit = (events * rates.log()).sum(0).where(intervals.amin(0) >= _SHORTEST_STRETCH, -math.inf)
    last = fit.argmax(1, keepdim=True)
    size = (rates[1].log() - rates[0].log()).gather(1, last).clamp(-5, 5)
    return edges.gather(1, last + 1)[:, 0], size[:, 0]
