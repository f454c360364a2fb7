"""What the drivers are taken to be over a forecast's horizon."""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Observation
from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batch import Future
from torch_mbpp.data.storage import POPULATION
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting.baselines import WEEK

DriverRule = Literal["known", "recent_mean", "zero"]
_RULES = {
    "known": "known, from the data",
    "recent_mean": "unknown, held at their mean rate over the last seven training intervals",
    "zero": "unknown, taken as zero",
}


@dataclass(frozen=True)
class FutureDrivers:
    """A rule for the drivers after the training window, and any what-if on top of it. ``str`` says it in words.

    Attributes:
        rule: ``"known"`` reads them from the data, whose policy fills any gaps. The others read nothing after the
            training window: ``"recent_mean"`` holds the mean rate of its last seven intervals, and ``"zero"`` stops.
            A covariate is a level, which cannot stop: both hold it at the mean of those intervals.
        extra: Events to add in every series, as ``{driver: {interval: amount}}``. Intervals count from 1 at the
            start of the series, and must lie in the horizon. A negative amount lowers a driver, as far as 0.
            To a covariate the amount is added in its own unit, whatever the sign.

    Example:
        >>> print(FutureDrivers(extra={"shares": {95: 100}}))
        known, from the data; what if shares +100 in interval 95
    """

    rule: DriverRule = "known"
    extra: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.rule not in get_args(DriverRule):
            raise InputError(f"The rule for future drivers must be one of {list(_RULES)}, not {self.rule!r}.")
        try:
            extra = {n: {int(str(k)): float(v) for k, v in changes.items()} for n, changes in self.extra.items()}
            valid = all(math.isfinite(amount) for changes in extra.values() for amount in changes.values())
        except (AttributeError, TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"A what-if must look like {{shares: {{95: 100}}}}, but got {self.extra!r}.")
        object.__setattr__(self, "extra", extra)

    def __str__(self) -> str:
        changes = [f"{n} {v:+g} in interval {k}" for n, each in self.extra.items() for k, v in each.items()]
        return _RULES[self.rule] + ("; what if " + ", ".join(changes) if changes else "")

    def in_words(self, panel: Panel) -> str | None:
        """What holds for this panel's drivers and covariates; ``None`` if it has neither."""
        if self.rule != "known" and panel.covariate_names:
            held = "held at their mean over the last seven training intervals"
            if panel.driver_names:
                return f"{self}; covariates are {held}"
            return str(self).replace(_RULES[self.rule], f"unknown, {held}")
        if panel.driver_names or set(panel.covariate_names) - {POPULATION}:
            return str(self)
        # A what-if may name a stream.
        return str(self).replace(_RULES[self.rule], "none") if self.extra else None

    def batch(self, panel: Panel, rows: object = None, *, train: int | None = None, horizon: int) -> Batch:
        """``panel.batch`` with these drivers. Unless they are known, the panel need not have them in the horizon."""
        if self.rule == "known":
            return self.apply(panel.batch(rows, train=train, horizon=horizon), panel.covariate_names)
        lenient = copy.copy(panel)
        lenient.missing_drivers = "zero"
        batch = panel.batch(rows, train=train)
        batch.future = lenient.batch(rows, train=train, horizon=horizon).future
        return self.apply(batch, panel.covariate_names)

    def apply(self, batch: Batch, covariates: Collection[str] = ()) -> Batch:
        """A copy of a batch that has a horizon, with these drivers in it. ``covariates`` names those among them."""
        future = copy.copy(batch.ahead)
        for name in self.extra.keys() - future.drivers.keys():
            raise InputError(f"The what-if names {name!r}, but the drivers are {list(future.drivers) or 'none'}.")
        future.drivers = {name: self._driver(name, batch, name in covariates) for name in future.drivers}
        if self.rule != "known":
            future.filled = torch.zeros_like(future.filled)
        changed = copy.copy(batch)
        changed.future = future
        return changed

    def _driver(self, name: str, batch: Batch, is_level: bool) -> Observation:
        future, driver = batch.ahead, batch.ahead.drivers[name]
        if self.rule == "known" and name not in self.extra:
            return driver
        past = per_interval(batch.drivers[name], batch.grid, len(batch))
        ahead = per_interval(driver, future.grid, len(batch)).gather(1, future.steps)
        if self.rule != "known":
            age = batch.lengths[:, None] - torch.arange(past.shape[1], device=past.device)
            recent = (age > 0) & (age <= WEEK)
            rate = (past * recent).sum(1) / (batch.edges.diff() * recent).sum(1).clamp_min(1e-30)
            ahead = rate[:, None] * future.edges.diff() * (self.rule == "recent_mean")
            if is_level:
                ahead = ((past * recent).sum(1) / recent.sum(1).clamp_min(1))[:, None].expand_as(ahead)
        for interval, amount in self.extra.get(name, {}).items():
            ahead = (ahead + amount * step_of(name, interval, future)).clamp_min(-math.inf if is_level else 0)
        if isinstance(driver, Counts):
            whole = torch.nn.functional.pad(past, (0, driver.counts.shape[1] - past.shape[1]))
            return Counts(whole.scatter(1, future.steps, ahead), batched=True)
        return _continued(driver, future.edges, ahead)


#: The default: the data's own drivers, with no what-if.
KNOWN = FutureDrivers()


def step_of(name: str, interval: int, future: Future) -> Tensor:
    """Which step of each series' horizon a what-if on ``name`` changes."""
    chosen = future.steps == interval - 1
    for first, last in (future.steps[~chosen.any(1)][:1, [0, -1]] + 1).tolist():
        raise InputError(
            f"The what-if changes {name} in interval {interval}, but a series' horizon is intervals {first} "
            f"to {last}. Choose one of those, or a longer horizon."
        )
    return chosen


def per_interval(driver: Observation, grid: Grid, series: int) -> Tensor:
    counts = driver.counts if isinstance(driver, Counts) else driver.masses(grid)[:, grid.lead :]
    return counts.expand(series, -1)


def _continued(driver: Observation, edges: Tensor, counts: Tensor) -> Observation:
    """A driver with times of its own keeps them up to the horizon, and then has ``counts`` between ``edges``."""
    start = edges[:, :1]
    if isinstance(driver, Impulses):
        times = torch.cat([driver.times.minimum(start), (edges[:, :-1] + edges[:, 1:]) / 2], dim=1)
        return Impulses(times, torch.cat([driver.sizes * (driver.times <= start), counts], dim=1))
    raise InputError(
        "A driver on intervals of its own cannot be continued by a rule or a what-if. Give it as counts on the "
        "series' intervals, or extend it yourself."
    )
