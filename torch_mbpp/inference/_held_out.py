"""Backtests inside the training window, from which intervals and a baseline's scale are learnt."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.fitting.fitter import Fitter, Solution
from torch_mbpp.fitting.linked import Links, solve
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import Calibration, ForecastRule, FutureDrivers
from torch_mbpp.inference.predictions import task_forecast

Forecaster = Callable[[Batch], Tensor]

_MOST_SERIES, _ENOUGH_CASES, _MOST_ORIGINS, _SHORTEST = 2000, 200, 12, 6
_QUICK = Fitter(starts=3, max_iterations=60, tolerance=1e-6)


class HeldOut:
    """A sample of the series, each cut short by up to a horizon or a third of its window; few are cut several times.

    Nothing after the training window is read, not even to choose the sample.
    """

    def __init__(
        self,
        data: Panel,
        train: int | None,
        horizon: int,
        drivers: FutureDrivers,
        cases: int = _ENOUGH_CASES,
        apart: int = 1,
    ) -> None:
        """Series are cut until there are so many ``cases``. The cuts lie up to ``apart`` horizons apart."""
        lengths = data.workloads(train)
        series = sample_of(np.flatnonzero(lengths >= _SHORTEST))
        origins = int(np.clip(cases // max(1, len(series)), 1, _MOST_ORIGINS))
        self.series, self.origin = np.repeat(series, origins), np.tile(np.arange(origins), len(series))
        ends = lengths[self.series]
        reach = np.minimum(horizon, ends // 3)
        cuts = ends - reach - self.origin * np.clip(apart * ends // (3 * origins), 1, apart * reach)
        keep = cuts >= ends / 3
        self.series, self.origin, self._cuts, self._ends = (a[keep] for a in (self.series, self.origin, cuts, ends))
        self._data, self._train, self._horizon = data, train, int(reach.max(initial=1))
        self._drivers = replace(drivers, extra={})
        if len(self.series):
            self._panel = _cut(data.select(self.series), self._cuts)
            self._panel.common = self._panel.common and self._panel.common.until(train)

    def calibrate(self, forecaster: Forecaster) -> Calibration:
        return Calibration.fit_many(self.forecasts(forecaster))

    def forecasts(self, forecaster: Forecaster) -> Iterator[tuple[Tensor, Tensor, Batch]]:
        """Each batch's forecasts, their outcomes, and the batch."""
        room = np.minimum(self._ends - self._cuts, self._horizon)
        for horizon in np.unique(room).tolist():
            cases = np.flatnonzero(room == horizon)
            for part in plan_batches(self._cuts[cases], 1024):
                rows = cases[part]
                batch = self._drivers.batch(self._panel, rows, horizon=horizon)
                known = self._data.batch(self.series[rows], train=self._train)
                counts = known.counts.where(known.mask, torch.nan)
                with torch.no_grad():
                    predicted = forecaster(batch)
                yield predicted, counts.gather(1, batch.ahead.steps), batch

    def refitted(self, task: Task, rows: Tensor, rule: ForecastRule) -> Forecaster:
        """The task fitted afresh to the cut series. ``rows`` is each series' row of its parameters."""
        if not len(self.series):
            return lambda batch: batch.ahead.observed * torch.nan
        links = Links.of(task, int(rows.max()) + 1)
        keys, problem = np.unique(rows.cpu().numpy()[self.series] * _MOST_ORIGINS + self.origin, return_inverse=True)
        task, origins = task.take(torch.from_numpy(keys // _MOST_ORIGINS).to(task.device)), keys % _MOST_ORIGINS
        # Common parameters are fitted for each cut apart, or a later cut would give away an earlier one's future.
        origins = origins if links.common.any() else np.zeros_like(origins)
        parts, places = [], []
        with recording_gradients():
            for origin in np.unique(origins):
                chosen, cases = np.flatnonzero(origins == origin), np.flatnonzero(origins[problem] == origin)
                places.append(torch.from_numpy(chosen).to(task.device))
                own = np.searchsorted(chosen, problem[cases])
                parts.append(solve(_QUICK, task.take(places[-1]), links, self._panel.select(cases), own))
        solution = Solution.join(parts, torch.cat(places))
        fitted, problems = task.at(solution.values), torch.from_numpy(problem).to(task.device)

        def forecaster(batch: Batch) -> Tensor:
            own = problems[batch.rows.to(task.device)]
            predicted = task_forecast(fitted.take(own), batch, rule)
            return torch.where(solution.status[own, None] < NO_DATA, predicted, torch.nan).cpu()

        return forecaster


def sample_of(series: np.ndarray) -> np.ndarray:
    return series[np.linspace(0, len(series) - 1, min(len(series), _MOST_SERIES)).astype(int)]


def _cut(panel: Panel, lengths: np.ndarray) -> Panel:
    """The counts end early; the drivers and intervals run on."""
    short, width = copy.copy(panel), int(lengths.max())
    counts = panel.storage.counts.pad(np.arange(len(panel)), width)
    kept = Ragged.from_lengths(counts[np.arange(width) < lengths[:, None]], lengths)
    # Most of a table's history comes with its first release, which the whole window has seen.
    versions = panel.storage.versions and replace(panel.storage.versions, backdated=True)
    short.storage = replace(panel.storage, counts=kept, versions=versions)
    return short
