"""Joint forecasts of several streams, and their one-step scores."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp.data import Batch, Panel
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.forecasting import Calibration, ForecastRule, FutureDrivers, SamplePaths, last_week, score
from torch_mbpp.forecasting.calibration import LEVELS
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.forecasting.streams import StreamsAhead
from torch_mbpp.inference.forecasts import Forecasts
from torch_mbpp.inference.one_step import check_one_step, one_step_frame, scored
from torch_mbpp.inference.streams.ahead import all_counted, batch_ahead, check_ahead, dispersions_of
from torch_mbpp.inference.trajectory import in_order
from torch_mbpp.processes import Coupled
from torch_mbpp.processes.filter.dice import check_draws

if TYPE_CHECKING:
    import pandas as pd

_PATHS, _FEWER_PATHS, _MANY_SERIES = 1000, 200, 100
_PATH_STEPS_AT_ONCE = 1_000_000


class StreamForecasts(Forecasts):
    """Methods of a fit of several streams. Each array gains a dimension of streams after that of the series.

    ``horizon`` counts the leading stream's intervals. A stream with fewer of its own in that time is padded with NaN,
    and one of event times is counted into the leader's. A what-if may name a stream, to add outside events to it.
    """

    def forecast(self, horizon: int, rule: ForecastRule = "model", *, drivers: FutureDrivers = KNOWN) -> Tensor:
        """Expected counts ``(series, streams, steps)``, with no stream known after the training window."""
        return self._stacked(StreamsAhead.means, horizon, rule, drivers, 1)

    def sample_paths(
        self,
        horizon: int,
        rule: ForecastRule = "model",
        *,
        paths: int | None = 100,
        seed: int = 0,
        drivers: FutureDrivers = KNOWN,
    ) -> Tensor:
        """``(series, streams, paths, steps)``. A path is one future of all the streams, at the fitted parameters."""
        count = self.path_count if paths is None else paths
        check_draws(count, seed)
        return self._of_paths(lambda drawn: drawn.counts, horizon, rule, drivers, count, seed)

    def quantiles(
        self,
        horizon: int,
        rule: ForecastRule = "model",
        *,
        levels: Sequence[float] = LEVELS,
        drivers: FutureDrivers = KNOWN,
    ) -> Tensor:
        """Of the sample paths, ``(series, streams, steps, levels)``."""
        return self._of_paths(lambda drawn: drawn.quantiles(levels).mT, horizon, rule, drivers, self.path_count).mT

    def total_quantiles(
        self,
        horizon: int,
        rule: ForecastRule = "model",
        *,
        levels: Sequence[float] = LEVELS,
        drivers: FutureDrivers = KNOWN,
    ) -> Tensor:
        """Of each stream's total over the horizon, ``(series, streams, levels)``."""
        return self._of_paths(lambda drawn: drawn.total_quantiles(levels), horizon, rule, drivers, self.path_count)

    def score(self, horizon: int, rule: ForecastRule = "model") -> dict[str, dict[str, float | None]]:
        """APE and sMAPE of the leading stream, beside those of ``"last_week"``."""
        batch = self.counted.batch(train=self.train, horizon=horizon).to(self.rows.device)
        if batch.ahead.observed.isnan().all():
            raise InputError("No count after the training window is known. Hold some out with fit(..., train=...).")
        leader = self.data.stream_names.index(self.counted.stream_names[0])
        predicted = self.forecast(horizon, rule)[:, leader, :horizon]
        return score({"model": predicted, "last_week": last_week(batch)}, batch.ahead.observed)

    def calibration(self, horizon: int, rule: ForecastRule = "model", *, drivers: FutureDrivers = KNOWN) -> Calibration:
        raise InputError("The intervals of coupled streams come from sample paths, and have no calibration.")

    def one_step_parts(self) -> Iterator["pd.DataFrame"]:
        """With a column ``stream``. A count is predicted from those of all streams whose intervals ended earlier."""
        check_one_step(self.task, self.data, self.train)
        panel = self.counted
        for rows in self._runs(4 * int(panel.workloads(None).max())):
            frames = []
            training, whole = (panel.batch(rows, train=n).to(self.rows.device) for n in (self.train, None))
            task = self.task.take(self.rows[whole.rows])
            assert isinstance(task.model, Coupled)
            with torch.no_grad():
                laws = task.model.predict_streams(whole, conditional=True, dispersion=dispersions_of(task, training))
            for name in self.data.stream_names:
                own, places = whole.streams[name], torch.arange(laws[name].mean.shape[1], device=self.rows.device)
                scores = scored(laws[name], own.counts, own.mask & (places >= training.streams[name].lengths[:, None]))
                frames.append(one_step_frame(panel.stream(name), own, scores, self.is_fitted(whole)))
                frames[-1].insert(1, "stream", name)
            yield in_order(frames)

    @cached_property
    def counted(self) -> Panel:
        """The data as they are forecast: with event times counted into the leading stream's intervals."""
        return all_counted(self.data)

    @property
    def path_count(self) -> int:
        """How many sample paths the quantiles rest on."""
        return _PATHS if len(self.data) <= _MANY_SERIES else _FEWER_PATHS

    def is_fitted(self, batch: Batch) -> Tensor:
        """Whether each series of a batch has parameters."""
        return self.solution.status[self.rows[batch.rows]] < NO_DATA

    def continuations(self, horizon: int, rule: str, drivers: FutureDrivers, paths: int) -> Iterator[StreamsAhead]:
        """The series in order, so few at a time that as many paths fit in memory."""
        check_ahead(self.data, self.train, horizon, rule, drivers)
        panel, extra = self.counted, {k: v for k, v in drivers.extra.items() if k in self.data.stream_names}
        # A path starts where the shortest of its neighbours ends.
        lengths = panel.lengths if self.train is None else np.minimum(panel.lengths, self.train)
        for rows in self._runs(paths * (horizon + int(np.ptp(lengths))) + 4 * int(lengths.max())):
            batch = batch_ahead(panel, rows, self.train, horizon, drivers).to(self.rows.device)
            task = self.task.take(self.rows[batch.rows])
            assert isinstance(task.model, Coupled)
            yield StreamsAhead(task.model, batch, dispersions_of(task, batch), extra)

    def _runs(self, size: int) -> list[np.ndarray]:
        count = max(1, _PATH_STEPS_AT_ONCE // size)
        return np.split(np.arange(len(self.data)), range(count, len(self.data), count))

    def _of_paths(
        self,
        read: Callable[[SamplePaths], Tensor],
        horizon: int,
        rule: str,
        drivers: FutureDrivers,
        paths: int,
        seed: int = 0,
    ) -> Tensor:
        def by_stream(ahead: StreamsAhead) -> dict[str, Tensor]:
            return {name: read(SamplePaths(x.transpose(0, 1))) for name, x in ahead.paths(paths, seed).items()}

        return self._stacked(by_stream, horizon, rule, drivers, paths)

    @torch.no_grad()
    def _stacked(
        self,
        function: Callable[[StreamsAhead], dict[str, Tensor]],
        horizon: int,
        rule: str,
        drivers: FutureDrivers,
        paths: int,
    ) -> Tensor:
        """``function`` gives each stream's values, with the series first and any steps last."""
        parts = []
        for ahead in self.continuations(horizon, rule, drivers, paths):
            found = function(ahead)
            part = torch.stack(_padded([found[name] for name in self.data.stream_names]), dim=1)
            parts.append(part.where(self.is_fitted(ahead.batch).reshape(-1, *[1] * (part.ndim - 1)), torch.nan))
        return torch.cat(_padded(parts))


def _padded(parts: list[Tensor]) -> list[Tensor]:
    width = max(part.shape[-1] for part in parts)
    return [pad(part, (0, width - part.shape[-1]), value=torch.nan) for part in parts]
