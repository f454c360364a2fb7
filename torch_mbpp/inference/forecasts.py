"""The part of a fit's result that looks past the training window."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.groups import alike, single_series
from torch_mbpp.fitting.setup import warn_of_filled
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import Calibration, ForecastRule, FutureDrivers, SamplePaths, last_week, score
from torch_mbpp.forecasting.blend import Blend
from torch_mbpp.forecasting.calibration import LEVELS
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.forecasting.paths import Sampler, default_paths
from torch_mbpp.forecasting.predictive import WIDEST, left_out, warn_of_left_out
from torch_mbpp.forecasting.rules import check_forecast, require_counts
from torch_mbpp.inference._held_out import HeldOut
from torch_mbpp.inference.blending import Blending
from torch_mbpp.inference.event_forecasts import EventForecasts, mean_of
from torch_mbpp.inference.one_step import check_one_step, one_step_of
from torch_mbpp.inference.predictions import predicted_future, without_unfitted
from torch_mbpp.inference.sampling import FitSampler
from torch_mbpp.inference.trajectory import in_order
from torch_mbpp.processes.filter.dice import check_draws

if TYPE_CHECKING:
    import pandas as pd

_SERIES_IN_A_PART = 4096


class Forecasts(EventForecasts):
    """Methods of :class:`~torch_mbpp.FitResult`."""

    _calibrations: dict[tuple[int, str, str], Calibration]
    #: What :meth:`blended` chose, which the rule ``"paths"`` then samples from.
    blend: Blend | None = None

    def forecast(self, horizon: int, rule: ForecastRule = "model", *, drivers: FutureDrivers = KNOWN) -> Tensor:
        """Counts for ``horizon`` intervals after each training window, ``(series, horizon)``.

        Future intervals come from the panel, as far as it has them. A series of zeros is forecast as zeros; one
        that failed or has no observed count gets NaN. No series affects another's forecast.

        After a fit to event times, this and the quantiles and paths come from :meth:`event_paths`, in steps of 1.

        Args:
            horizon: The number of intervals.
            rule: ``"paths"``, by :meth:`predictive`; or ``"model"``, ``"robust"`` or ``"paper"``, for which see
                :func:`torch_mbpp.forecasting.forecast`.
            drivers: The drivers over the horizon; by default the panel's own.
        """
        if self.data.has_event_times:
            return mean_of(self._of_events(horizon, rule, drivers))
        if rule == "paths":
            return self._from_paths(SamplePaths.forecast, horizon, drivers)
        return self._from_forecast(lambda predicted, _: predicted, horizon, rule, drivers)

    def blended(self, horizon: int, *, drivers: FutureDrivers = KNOWN) -> Self:
        """The same fit, whose rule ``"paths"`` is the default forecast of ``mbpp fit``.

        That blends the model's forecast with a flat line and a few trends, by backtests of up to ``horizon`` intervals
        inside the training window. :attr:`blend` says what they chose. The other rules stay as they are.
        """
        check_forecast(horizon, "paths", drivers)
        if self.data.has_event_times or self.data.stream_names:
            raise InputError("A blend is of one stream of counts. Forecast event times and streams by their model.")
        result = copy.copy(self)
        result.blend = self._blending.choose(horizon, drivers)
        return result

    def predictive(
        self, horizon: int, *, paths: int | None = None, seed: int = 0, drivers: FutureDrivers = KNOWN
    ) -> SamplePaths:
        """The distribution of the next counts, by sample paths of the state, any drift, the parameters and the reports.

        Args:
            horizon: The number of intervals.
            paths: By default 2,000, and down to 200 for a large panel.
            seed: With a series' row in the panel, it decides that series' paths.
            drivers: The drivers over the horizon; by default the panel's own.
        """
        return SamplePaths(self.sample_paths(horizon, "paths", paths=paths, seed=seed, drivers=drivers))

    def sampler(self, horizon: int, drivers: FutureDrivers = KNOWN) -> Sampler:
        """What draws :meth:`predictive`, for one batch of the panel at a time."""
        check_forecast(horizon, "paths", drivers)
        draw = self._sampler(horizon, drivers)

        def sample(batch: Batch, paths: int, seed: int) -> Tensor:
            check_draws(paths, seed)
            status = self.solution.status[self.rows[batch.rows.to(self.rows.device)]].cpu()
            return without_unfitted(draw(batch, paths, seed), status, batch.to("cpu"))

        return sample

    def calibration(self, horizon: int, rule: ForecastRule = "model", *, drivers: FutureDrivers = KNOWN) -> Calibration:
        """What the intervals rest on, pooled over the series: up to 2,000 of them are fitted again without the end
        of their training window, and forecast over it. It is computed once."""
        check_forecast(horizon, rule, drivers)
        if rule == "paths":
            raise InputError("The intervals of the rule 'paths' come from its paths, and have no calibration.")
        require_counts(self.task.model, self.data.batch([0], train=self.train))
        key = horizon, rule, drivers.rule
        if key not in self._calibrations:
            held_out = HeldOut(self.data, self.train, horizon, drivers)
            self._calibrations[key] = held_out.calibrate(held_out.refitted(self.task, self.rows, rule))
        return self._calibrations[key]

    def quantiles(
        self,
        horizon: int,
        rule: ForecastRule = "model",
        *,
        levels: Sequence[float] = LEVELS,
        drivers: FutureDrivers = KNOWN,
    ) -> Tensor:
        """Of each future count, ``(series, horizon, levels)``, from the paths or by :meth:`calibration`."""
        if self.data.has_event_times:
            return self._of_events(horizon, rule, drivers).quantiles(levels)
        if rule == "paths":
            return self._from_paths(lambda drawn: drawn.quantiles(levels), horizon, drivers)
        found, outside = self.calibration(horizon, rule, drivers=drivers), []

        def read(made: Tensor, batch: Batch) -> Tensor:
            outside.append(left_out(made, found.quantiles(made, batch, WIDEST, device=made.device)))
            return found.quantiles(made, batch, levels, device=made.device)

        values = self._from_forecast(read, horizon, rule, drivers)
        warn_of_left_out(sum(outside), int((~values[..., 0].isnan()).sum()))
        return values

    def total_quantiles(
        self,
        horizon: int,
        rule: ForecastRule = "model",
        *,
        levels: Sequence[float] = LEVELS,
        drivers: FutureDrivers = KNOWN,
    ) -> Tensor:
        """Of each series' total over the horizon, ``(series, levels)``, in the same way."""
        if self.data.has_event_times:
            return self._of_events(horizon, rule, drivers).total_quantiles(levels)
        if rule == "paths":
            return self._from_paths(lambda drawn: drawn.total_quantiles(levels), horizon, drivers)
        found = self.calibration(horizon, rule, drivers=drivers)
        return self._from_forecast(
            lambda made, batch: found.total_quantiles(made, batch, levels, device=made.device), horizon, rule, drivers
        )

    def sample_paths(
        self,
        horizon: int,
        rule: ForecastRule = "model",
        *,
        paths: int | None = 100,
        seed: int = 0,
        drivers: FutureDrivers = KNOWN,
    ) -> Tensor:
        """Possible futures in whole counts, ``(series, paths, horizon)``: the model's, or by :meth:`calibration`."""
        check_forecast(horizon, rule, drivers)
        count = default_paths(len(self.data), horizon) if paths is None else paths
        check_draws(count, seed)
        if self.data.has_event_times:
            return self._of_events(horizon, rule, drivers, count, seed).counts
        if rule == "paths":
            return self._from_paths(lambda drawn: drawn.counts, horizon, drivers, count, seed)
        found = self.calibration(horizon, rule, drivers=drivers)
        return self._from_forecast(
            lambda made, batch: found.sample_paths(made, batch, count, seed, device=made.device), horizon, rule, drivers
        )

    def score(self, horizon: int, rule: ForecastRule = "model") -> dict[str, dict[str, float | None]]:
        """APE and sMAPE on the counts after the training window, for the ``"model"`` and for ``"last_week"``."""
        predicted = self.forecast(horizon, rule)
        observed = self._per_series(lambda _, batch: batch.ahead.observed, horizon)
        if observed.isnan().all():
            raise InputError("No count after the training window is known. Hold some out with fit(..., train=...).")
        baseline = self._per_series(lambda _, batch: last_week(batch), horizon)
        return score({"model": predicted, "last_week": baseline}, observed)

    def one_step(self) -> "pd.DataFrame":
        """A row per count after the training window: ``id``, ``time``, ``observed``, ``mean``, ``log_score``, ``rps``.

        Each is predicted from all earlier counts and the panel's own drivers, with the parameters of the training
        window. After a loss on the mean, the variance is scaled to that window's one-step errors. Coupled streams add
        a column ``stream``.
        """
        import pandas as pd

        return pd.concat(self.one_step_parts(), ignore_index=True)

    def one_step_parts(self) -> Iterator["pd.DataFrame"]:
        """:meth:`one_step` for a few thousand series at a time, where the whole table would not fit in memory."""
        check_one_step(self.task, self.data, self.train)
        assert self.train is not None
        lengths, device = self.data.workloads(None), self.rows.device
        for run in np.array_split(np.arange(len(lengths)), -(-len(lengths) // _SERIES_IN_A_PART)):
            frames = []
            for chosen in plan_batches(lengths[run], 1024):
                whole = self.data.batch(run[chosen]).to(device)
                for group in alike(single_series(whole, whole.rows)):
                    rows = self.rows[group.problems]
                    fitted = self.solution.status[rows] < NO_DATA
                    frames.append(one_step_of(self.task.take(rows), self.data, group.batch, self.train, fitted))
            yield in_order(frames)

    def _sampler(self, horizon: int, drivers: FutureDrivers) -> Sampler:
        return self._own_sampler if self.blend is None else self._blending.sampler(self.blend, drivers)

    @cached_property
    def _blending(self) -> Blending:
        require_counts(self.task.model, self.data.batch([0], train=self.train))
        return Blending(self.task, self.rows, self.data, self.train)

    @cached_property
    def _own_sampler(self) -> Sampler:
        require_counts(self.task.model, self.data.batch([0], train=self.train))
        return FitSampler(self.task, self.rows, self.data, self.train, self._neighbourhoods())

    def _from_paths(
        self, read: Callable[[SamplePaths], Tensor], horizon: int, drivers: FutureDrivers, paths: int = 0, seed: int = 0
    ) -> Tensor:
        sample, count = self.sampler(horizon, drivers), paths or default_paths(len(self.data), horizon)
        return self._ahead(
            lambda _, batch: read(SamplePaths(sample(batch, count, seed))).to(batch.counts), horizon, drivers
        )

    def _from_forecast(
        self, function: Callable[[Tensor, Batch], Tensor], horizon: int, rule: ForecastRule, drivers: FutureDrivers
    ) -> Tensor:
        check_forecast(horizon, rule, drivers)
        return self._ahead(lambda task, batch: function(predicted_future(task, batch, rule), batch), horizon, drivers)

    def _ahead(self, function: Callable[[Task, Batch], Tensor], horizon: int, drivers: FutureDrivers) -> Tensor:
        filled = []

        def predict(task: Task, batch: Batch) -> Tensor:
            filled.append(batch.ahead.filled)
            return function(task, batch)

        values = self._per_series(predict, horizon, drivers)
        warn_of_filled(torch.cat(filled), self.data, "over the horizon")
        return values
