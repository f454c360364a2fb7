"""The profile likelihood of the branching ratio: the best loss with the ratio held at each of several values."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.groups import single_series
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.parameters import Real

Values = dict[str, Tensor]

_GRID = (0.0, 0.3, 0.6, 0.9)
_REFINEMENTS = 2
# Differences of a few hundredths in the log-likelihood do not move an interval.
_QUICK = Fitter(starts=1, max_iterations=20, tolerance=2e-5, warm_start=True)
_NEARLY_NONE = 1e-9


def refit(task: Task, batch: Batch, series: Tensor, start: Values) -> tuple[Values, Tensor]:
    """Fit the batch's ``series``, which may repeat, from ``start``. The loss is infinite where that fails."""
    group = single_series(batch.take(series), torch.arange(len(series), device=series.device))
    _, found = _QUICK.solve(task.take(series).at(start), [group])
    return start | found.values, found.loss.nan_to_num(math.inf, math.inf, math.inf)


def kernel_sizes(task: Task) -> list[str]:
    """The free parameters that scale the kernel."""
    return [c.name for c in free_coordinates(task) if c.in_kernel and c.is_amplitude]


class _HeldRatio(Task):
    """Whatever the kernel's shape, its amplitudes are scaled to give the branching ratio ``held_ratio``."""

    def __init__(self, task: Task) -> None:
        task = copy.deepcopy(task)
        super().__init__(task.model, task.loss)
        self.sizes = kernel_sizes(task)
        self.declare("held_ratio", Real(), 0.0)
        self.freeze("held_ratio", self.sizes[0])

    def at(self, values: Mapping[str, Tensor]) -> Task:
        first = {self.sizes[0]: torch.ones((), dtype=self.dtype, device=self.device)}
        view = super().at({**values, **first})
        own = view.values()
        factor = own["held_ratio"].clamp_min(_NEARLY_NONE) / view.model.branching_ratio
        return Task.at(view, {name: own[name] * factor for name in self.sizes})


@dataclass
class Profile:
    """One model's fits to some series of a batch.

    Attributes:
        ratios: ``(points, series)``, like ``losses`` and each of ``values``.
    """

    task: Task
    batch: Batch
    series: Tensor
    ratios: Tensor
    losses: Tensor
    values: Values

    @classmethod
    def fitted(cls, task: Task, batch: Batch, starts: list[Values]) -> "Profile":
        """For all the series, with a point for each start: the fit from there in which the ratio is free."""
        series, shape = torch.arange(len(batch), device=task.device), (len(starts), len(batch))
        again = series.repeat(len(starts))
        values, loss = refit(task, batch, again, {name: torch.cat([one[name] for one in starts]) for name in starts[0]})
        ratios = task.take(again).at(values).model.branching_ratio.detach().expand(len(again))
        values = {name: value.view(shape) for name, value in values.items()}
        return cls(task, batch, series, ratios.reshape(shape), loss.view(shape), values)

    @property
    def least(self) -> Tensor:
        return self.losses.amin(0)

    @property
    def at_least_ratio(self) -> Tensor:
        """The loss at the lowest ratio that was tried."""
        return self.losses.gather(0, self.ratios.argmin(0, keepdim=True))[0]

    def best(self, at_least_ratio: Tensor | bool = False) -> Values:
        """The values of each series' best fit, or of that at its lowest ratio."""
        criterion = torch.where(torch.as_tensor(at_least_ratio, device=self.series.device), self.ratios, self.losses)
        return self._at(criterion.argmin(0, keepdim=True), 0)

    def only(self, keep: Tensor) -> "Profile":
        values = {name: value[:, keep] for name, value in self.values.items()}
        return Profile(self.task, self.batch, self.series[keep], self.ratios[:, keep], self.losses[:, keep], values)

    def scan(self, limits: tuple[float, float]) -> None:
        """Add points over the whole range, where a second valley may lie."""
        grid = self.ratios.new_tensor(_GRID)[:, None].expand(-1, len(self.series))
        ratios = torch.cat([grid, (2 * self.ratios.amax(0, keepdim=True)).clamp_min(2)]).clamp(*limits)
        self._add(ratios, (ratios[:, None] - self.ratios).abs().where(self.losses.isfinite(), math.inf).argmin(1))

    def interval(self, ceiling: Tensor, limits: tuple[float, float]) -> Tensor:
        """``(2, series)``: the least and greatest ratio whose loss is under that side's ceiling, as the best is."""
        for _ in range(_REFINEMENTS):
            ends, inner, is_open = self._crossings(ceiling, margin=0.05)
            self._add(ends, inner, ~is_open)
        ends, _, is_open = self._crossings(ceiling, margin=0.0)
        return torch.where(is_open, ends.new_tensor(limits)[:, None], ends)

    def _crossings(self, ceiling: Tensor, margin: float) -> tuple[Tensor, Tensor, Tensor]:
        """On each side: where the loss passes the ceiling, the last point under it, and whether none lies beyond."""
        outward = torch.stack([-self.ratios, self.ratios])
        last, inner = outward.where(self.losses <= ceiling[:, None], -math.inf).max(1)
        following, outer = outward.where(outward > last[:, None], math.inf).min(1)
        # About a minimum, this root is linear in the ratio.
        heights = (self.losses - self.least).sqrt()
        below, above = heights.gather(0, inner), heights.gather(0, outer)
        share = torch.where(above.isfinite(), ((ceiling - self.least).sqrt() - below) / (above - below), 0.5)
        share = share.nan_to_num(0.5).clamp(margin, 1 - margin)
        return torch.lerp(self.ratios.gather(0, inner), self.ratios.gather(0, outer), share), inner, following.isinf()

    def _at(self, points: Tensor, pick: Tensor | int) -> Values:
        return {name: value.gather(0, points)[pick] for name, value in self.values.items()}

    def _add(self, ratios: Tensor, origins: Tensor, wanted: Tensor | None = None) -> None:
        """Fit at ``ratios``, each from the point ``origins``. Those not ``wanted`` repeat that point."""
        wanted = torch.ones_like(origins, dtype=torch.bool) if wanted is None else wanted
        if not wanted.any():
            return
        held, before = _HeldRatio(self.task), self.ratios.gather(0, origins)
        start = self._at(origins, wanted) | {"held_ratio": ratios[wanted]}
        # Outside events make up for the offspring that are taken away, so that the mean stays.
        rescale = ((1 - ratios).clamp_min(0.03) / (1 - before).clamp_min(0.03))[wanted]
        start |= {c.name: start[c.name] * rescale for c in free_coordinates(held) if c.is_weight}
        start |= {name: torch.ones_like(rescale) for name in held.sizes}
        series = self.series.expand_as(ratios)[wanted]
        found, loss = refit(held, self.batch, series, start)
        scaled = held.take(series).at(found).values()
        found |= {name: scaled[name].detach() * (ratios[wanted] > 0) for name in held.sizes}

        def extended(known: Tensor, new: Tensor) -> Tensor:
            return torch.cat([known, known.gather(0, origins).masked_scatter(wanted, new)])

        self.values = {name: extended(value, found[name]) for name, value in self.values.items()}
        self.ratios, self.losses = extended(self.ratios, ratios[wanted]), extended(self.losses, loss)
