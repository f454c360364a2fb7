"""Forecasts from event times, by continuing a simulation from the observed history."""

import math
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.sources import Impulses, MarkedEvents, Steps
from torch_mbpp.data import Panel
from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import FutureDrivers, SamplePaths
from torch_mbpp.forecasting.calibration import LEVELS, quantile_name
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.forecasting.rules import check_forecast
from torch_mbpp.inference.rows import FittedRows
from torch_mbpp.modulation.marks import typical_marks
from torch_mbpp.processes import Hawkes
from torch_mbpp.processes.base import events_of
from torch_mbpp.processes.filter.dice import check_draws
from torch_mbpp.simulation.continuation import continued_counts, remaining_events

if TYPE_CHECKING:
    import pandas as pd

PATHS = 1000
_MOST_VALUES = 100_000_000
#: From a series' model with a row per path, its events, its end and a seed, to a row of values per path.
_Sampler = Callable[[Hawkes, Impulses, float, int], np.ndarray]


class EventForecasts(FittedRows):
    """Methods of :class:`~torch_mbpp.FitResult`."""

    def event_paths(self, horizon: int, step: float = 1.0, *, paths: int = PATHS, seed: int = 0) -> Tensor:
        """From a fit to event times: counts in the steps after each series' end, ``(paths, series, horizon)``.

        Each path draws parameters from about the fit, and goes on from the observed events. New events draw their
        marks from the typical ones. A path that runs away is infinite from then on. An unfitted series gets NaN.

        Args:
            horizon: The number of steps.
            step: Their length, in the data's unit of time.
            paths: How many.
            seed: The same seed gives the same paths.
        """
        check_event_forecast(self.task, self.data, horizon, step)
        _check_paths(paths, seed, horizon * len(self.data))
        ahead = step * np.arange(horizon + 1)
        return self._sampled(
            lambda model, events, end, own: continued_counts(model, events, end + ahead, paths, own),
            paths,
            seed,
            horizon,
        )

    def final_size(self, *, paths: int = PATHS, seed: int = 0) -> "pd.DataFrame":
        """A row per cascade: ``id``, the events ``observed``, and quantiles ``q05`` to ``q95`` of all it will have.

        ``endless`` is the share of paths that never end, or outgrow the simulation. A quantile among them is infinite.
        """
        import pandas as pd

        if not self.is_cascade:
            raise InputError(NO_FINAL_SIZE)
        _check_paths(paths, seed, len(self.data))
        sizes = self._final_sizes if (paths, seed) == (PATHS, 0) else self._sizes(paths, seed)
        quantiles = SamplePaths(sizes.T[..., None]).total_quantiles()
        columns = dict(zip(map(quantile_name, LEVELS), quantiles.T.numpy(), strict=True))
        endless = torch.where(sizes.isnan(), torch.nan, sizes.isinf().double()).mean(0).numpy()
        return pd.DataFrame({"id": self.data.ids, "observed": self.data.workloads(None), **columns, "endless": endless})

    @property
    def is_cascade(self) -> bool:
        """Whether it is a Hawkes process whose only outside events are those at time 0."""
        model = self.task.model
        if not isinstance(model, Hawkes) or not self.data.has_event_times or self.task.loss.endogenous:
            return False
        if self.data.driver_names or any(slot.is_free for slot in model.exogenous.parameter_slots().values()):
            return False
        terms = model.exogenous.source_terms(self.data.batch([0]).to(model.device).grid)
        return all((isinstance(t.source, Impulses) and t.source.at_origin) or not t.weight.any() for t in terms)

    def _of_events(
        self, horizon: int, rule: str, drivers: FutureDrivers, paths: int = PATHS, seed: int = 0
    ) -> SamplePaths:
        check_forecast(horizon, rule, drivers)
        check_for_events(rule, drivers)
        return SamplePaths(self.event_paths(horizon, paths=paths, seed=seed).transpose(0, 1))

    @cached_property
    def _final_sizes(self) -> Tensor:
        return self._sizes(PATHS, 0)

    def _sizes(self, paths: int, seed: int) -> Tensor:
        def sample(model: Hawkes, events: Impulses, end: float, own: int) -> np.ndarray:
            return float(events.sizes.sum()) + remaining_events(model, events, end, paths, own)[:, None]

        return self._sampled(sample, paths, seed, 1)[..., 0]

    def _sampled(self, sample: _Sampler, paths: int, seed: int, width: int) -> Tensor:
        found = np.full((paths, len(self.data), width), np.nan)
        for near in self._neighbourhoods():
            group, batch = near.group, near.group.batch
            for problem in (self.solution.status[group.problems] < NO_DATA).nonzero()[:, 0].tolist():
                members = group.members[problem][group.members[problem] >= 0]
                # A series' name seeds its paths, so that its neighbours do not change them.
                seeds = [
                    int(seed) << 32 | zlib.crc32(self.data.ids[row].encode(errors="replace"))
                    for row in batch.rows[members]
                ]
                values = near.draw(problem, paths, np.random.default_rng([seeds[0], 1]))
                for member, own in zip(members, seeds, strict=True):
                    series = batch.take(member[None])
                    model = cast(Hawkes, near.task.take(member.expand(paths)).at(values).model)
                    history = _history(model, events_of(series))
                    found[:, int(series.rows[0])] = sample(model, history, float(series.grid.end), own)
        return torch.from_numpy(found)


NO_FINAL_SIZE = (
    "Only a cascade has a final size: with a background, events never stop. If each series descends from its events "
    "at time 0, fit it with --background none, or in Python with Impulse(frozen=['size'])."
)


def mean_of(paths: SamplePaths) -> Tensor:
    if share := float(paths.counts.isinf().any(2).double().mean(1).max()):
        warn(f"Up to {share:.1%} of a series' paths run away, so its mean is infinite. Read the quantiles instead.")
    return paths.counts.mean(1)


def check_for_events(rule: str, drivers: FutureDrivers) -> None:
    if rule not in ("model", "paths") or drivers != KNOWN:
        what = "A what-if, or a rule for future drivers," if drivers != KNOWN else f"The forecast rule {rule}"
        raise InputError(f"{what} is for counts. Leave it out, or count the events with --interval.")


def check_event_forecast(task: Task, panel: Panel, horizon: int, step: float) -> None:
    if not panel.has_event_times or not isinstance(task.model, Hawkes):
        raise InputError("Paths of events need a Hawkes process fitted to event times. Otherwise forecast counts.")
    if task.loss.endogenous:
        raise InputError(
            "A forecast from event times cannot use observed immigrants, whose future is unknown. "
            "List them among the events, or count the events with --interval."
        )
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError(f"horizon must be a whole number of steps, at least 1, but got {horizon!r}.")
    if not isinstance(step, int | float | np.number) or not 0 < step < math.inf:
        raise InputError(f"The horizon's step must be a length of time above 0, but got {step!r}.")
    assert panel.storage.edges is not None
    ends = torch.from_numpy(panel.storage.edges.pad(np.arange(len(panel)), 2)[:, 1] + horizon * step)
    for name, seen in panel.storage.drivers.items():
        if name in panel.covariate_names:
            warn(f"Over the horizon, the covariate {name!r} is held at its last value.", DataWarning)
        elif panel.missing_drivers != "zero" and not (
            isinstance(seen, Steps) and (seen.edges[:, -1].cpu() >= ends).all()
        ):
            raise InputError(
                f"Driver {name!r} ends before the horizon does. Extend it, or set missing_drivers='zero' if it has no "
                "events after that."
            )


def _check_paths(paths: int, seed: int, width: int) -> None:
    check_draws(paths, seed)
    if paths * width > _MOST_VALUES:
        raise InputError(
            f"{paths:,} paths would hold {paths * width:,} counts, but the limit is {_MOST_VALUES:,}. "
            "Take fewer and longer steps, with --horizon-step, or fewer series."
        )


def _history(model: Hawkes, padded: Impulses) -> Impulses:
    """Without the padding. The view ``model`` takes these marks as typical, if it has none of its own."""
    count = max(int(padded.sizes.sum()), 1)
    times, sizes = padded.times[:, :count], padded.sizes[:, :count]
    if model.marks is None or not isinstance(padded, MarkedEvents):
        return Impulses(times, sizes)
    if model.marks.sample is None:
        model.marks.set_sample(typical_marks(times.cpu().numpy(), padded.marks[:, :count].cpu().numpy()))
    return MarkedEvents(times, sizes, marks=padded.marks[:, :count])
