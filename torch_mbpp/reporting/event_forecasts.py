"""The tables and remarks of a fit to event times, whose forecasts are simulated paths."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torch_mbpp.forecasting import ForecastRule, FutureDrivers, SamplePaths
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.event_forecasts import PATHS, check_for_events
from torch_mbpp.reporting._format import duration, number, percent
from torch_mbpp.reporting.predictors import FitPredictor

_FEW = 3


class EventPredictor(FitPredictor):
    """Its forecasts are among its own tables, so it has no ``horizon`` of counts.

    Attributes:
        steps: How many it forecasts, each of length ``step``.
    """

    def __init__(
        self,
        result: FitResult,
        steps: int,
        rule: ForecastRule,
        drivers: FutureDrivers,
        step: float = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(result, 0, rule, drivers)
        if steps:
            check_for_events(rule, drivers)
        self.steps, self.step, self.seed = steps, step, seed

    def tables(self) -> dict[str, Iterable[pd.DataFrame]]:
        tables = super().tables()
        if self.steps:
            tables |= {"forecast": [self.by_step], "totals": [self.totals]}
        return tables | ({"final_size": [self.result.final_size()]} if self.result.is_cascade else {})

    def metrics(self) -> dict[str, Any]:
        if not self.steps:
            return super().metrics()
        return super().metrics() | {"forecast_rule": self.rule, "paths": PATHS, "horizon_step": self.step}

    def remarks(self) -> list[str]:
        if not self.steps:
            return []
        span, totals = duration(self.steps * self.step, self.panel.timeline.unit_name), self.totals.dropna()
        lines = []
        for row in totals.itertuples() if len(totals) <= _FEW else ():
            whose = f"{row.id}: events" if len(self.panel) > 1 else "Events"
            middle = f"about {number(row.q50)} (80% interval {number(row.q10)} to {number(row.q90)})"
            lines.append(f"{whose} in the next {span}: {'too many to simulate' if row.q50 == np.inf else middle}.")
        if (runaway := totals["runaway"].max()) > 0:
            lines.append(
                f"{percent(runaway).capitalize()} of the paths run away{' in one series' * (len(self.panel) > 1)}. "
                "They count as infinite, and so does any mean that includes them: read the median, q50."
            )
        return [*lines, f"The forecast is from {PATHS:,} simulated paths, which allow for doubt about the parameters."]

    @cached_property
    def by_step(self) -> pd.DataFrame:
        """Also quantiles of the events from the start of the series to each step's end."""
        paths, series = self._paths, len(self.panel)
        running = SamplePaths(paths.cumsum(2).transpose(0, 1))
        so_far = running.quantiles((0.1, 0.5, 0.9)).numpy() + self.panel.workloads(None)[:, None, None]
        columns = {
            "id": np.repeat(self.panel.ids, self.steps),
            "step": np.tile(np.arange(1, self.steps + 1), series),
            "time": self.panel.timeline.stamps(np.arange(series), self.edges).ravel(),
        }
        cumulative = {f"cumulative_q{level}": so_far[..., k].ravel() for k, level in enumerate((10, 50, 90))}
        return pd.DataFrame(columns | _flat(paths.mean(0), self._columns[0]) | cumulative)

    @cached_property
    def totals(self) -> pd.DataFrame:
        totals = self._paths.sum(2)
        described = _flat(totals.mean(0), self._columns[1])
        return pd.DataFrame({"id": self.panel.ids, **described, "runaway": totals.isinf().numpy().mean(0)})

    @property
    def edges(self) -> np.ndarray:
        """Of the steps, ``(series, steps + 1)``."""
        assert self.panel.storage.edges is not None
        return self.panel.storage.edges.pad(np.arange(len(self.panel)), 2)[:, 1:] + self.step * np.arange(
            self.steps + 1
        )

    @cached_property
    def _columns(self) -> tuple[dict[str, Tensor], ...]:
        return self.outputs.columns(SamplePaths(self._paths.transpose(0, 1)))

    @cached_property
    def _paths(self) -> Tensor:
        return self.result.event_paths(self.steps, self.step, seed=self.seed)


def predictor_of(
    result: FitResult, horizon: int, rule: ForecastRule, drivers: FutureDrivers, step: float = 1.0, seed: int = 0
) -> FitPredictor:
    """The one that suits the fit's data."""
    if result.data.has_event_times:
        return EventPredictor(result, horizon, rule, drivers, step, seed)
    predictor = FitPredictor(result, horizon, rule, drivers)
    predictor.seed = seed
    return predictor


def _flat(forecast: Tensor, columns: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: values.flatten().numpy() for name, values in {"forecast": forecast, **columns}.items()}
