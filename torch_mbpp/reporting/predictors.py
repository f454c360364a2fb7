"""The sources of parameter values behind a run's tables, summary and report: a fit, a saved fit or a network."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.forecasting import Calibration, ForecastRule, FutureDrivers, SamplePaths
from torch_mbpp.forecasting.paths import default_paths
from torch_mbpp.forecasting.predictive import Calibrated, Predictive
from torch_mbpp.forecasting.proper_scores import SCORED_LEVELS
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.nowcast import nowcast
from torch_mbpp.inference.predictions import predicted_future, without_unfitted
from torch_mbpp.inference.streams import CoupledResult
from torch_mbpp.io.saved_network import SavedNetwork
from torch_mbpp.observations import Backlog, Weekday
from torch_mbpp.reporting._frames import (
    consecutive_rows,
    fitted_frame,
    missing_driver_metrics,
    observed_and_fitted,
    weekday_frame,
)
from torch_mbpp.reporting._one_step import one_step_if_any, one_step_metrics
from torch_mbpp.reporting._stream_tables import fitted_streams
from torch_mbpp.reporting.outputs import Outputs


@dataclass(frozen=True)
class Predictions:
    """For some series, on the CPU: the ``forecast`` and its distribution."""

    batch: Batch
    forecast: Tensor
    predictive: Predictive


@dataclass(eq=False)
class Predictor(ABC):
    """Gives each series of a panel its parameters, and forecasts with them.

    Attributes:
        fit: The fit that this run made, if it made one.
        splits: Each series' part in a training. Those that it learnt from are not scored.
        paths: How many sample paths to draw, by default as many as suit the panel's size; with ``seed``.
    """

    panel: Panel
    train: int | None
    horizon: int
    rule: ForecastRule
    drivers: FutureDrivers
    fit: FitResult | None = None
    splits: np.ndarray | None = None
    paths: int | None = None
    seed: int = 0
    outputs: Outputs = field(default_factory=Outputs)

    @cached_property
    @abstractmethod
    def calibration(self) -> Calibration | None:
        """What the intervals rest on, unless they come from sample paths."""

    @abstractmethod
    def predict(self, rows: np.ndarray) -> Predictions:
        """Over the horizon."""

    def tables(self) -> dict[str, Iterable[pd.DataFrame]]:
        """Every table besides the forecasts, by name, in pieces."""
        return {} if self.panel.storage.versions is None else {"nowcast": [nowcast(self.panel, self.train)]}

    def metrics(self) -> dict[str, Any]:
        """Its part of ``metrics.json``, once the tables are written."""
        return {}

    def remarks(self) -> list[str]:
        """Lines of its own for the terminal."""
        return []

    @property
    def path_count(self) -> int:
        return default_paths(len(self.panel), self.horizon) if self.paths is None else self.paths

    def parts(self, horizon: int) -> Iterator[np.ndarray]:
        """The series in order, a few thousand at a time."""
        # A drawn count takes far less memory than a fitted one.
        draws = horizon and (self.rule == "paths" or self.outputs.threshold is not None)
        drawn = horizon * (self.path_count if draws else SCORED_LEVELS) // 16
        return consecutive_rows(self.panel.workloads(self.train) + horizon + drawn)


class SavedFitPredictor(Predictor):
    """A fit that only forecasts."""

    def __init__(self, result: FitResult, horizon: int, rule: ForecastRule, drivers: FutureDrivers) -> None:
        super().__init__(result.data, result.train, horizon, rule, drivers)
        self.result = result

    @cached_property
    def calibration(self) -> Calibration | None:
        return None if self.rule == "paths" else self.result.calibration(self.horizon, self.rule, drivers=self.drivers)

    @torch.no_grad()
    def predict(self, rows: np.ndarray) -> Predictions:
        result, batch = self.result, self.drivers.batch(self.panel, rows, train=self.train, horizon=self.horizon)
        if self.calibration is None:
            paths = SamplePaths(result.sampler(self.horizon, self.drivers)(batch, self.path_count, self.seed))
            return Predictions(batch, paths.forecast(), paths)
        on_device = batch.to(result.model.device)
        own = result.rows[on_device.rows]
        predicted = predicted_future(result.task.take(own), on_device, self.rule)
        predicted = without_unfitted(predicted, result.solution.status[own], on_device).cpu()
        return Predictions(
            batch, predicted, Calibrated(self.calibration, predicted, batch, (self.path_count, self.seed))
        )


class FitPredictor(SavedFitPredictor):
    """A fit beside the data that it was made on, so that it also has estimates and checks."""

    def __init__(self, result: FitResult, horizon: int, rule: ForecastRule, drivers: FutureDrivers) -> None:
        super().__init__(result, horizon, rule, drivers)
        self.fit, self._filled = result, torch.zeros(len(result.data), 2, dtype=torch.int64, device="cpu")
        self._one_step: list[pd.DataFrame] = []

    def tables(self) -> dict[str, Iterable[pd.DataFrame]]:
        fitted = map(self._fitted, self.parts(0))
        tables: dict[str, Iterable[pd.DataFrame]]
        tables = {"parameters": [self.result.to_frame()], "checks": [self.result.checks()], "fitted": fitted}
        if self.result.model.branching is not None or self.result.model.background is not None:
            tables["trajectory"] = [self.result.trajectory()]
        for part in self.result.model.parametrised_parts():
            if isinstance(part, Weekday | Backlog):
                tables["weekdays"] = [weekday_frame(self.result, part.factors())]
        if isinstance(self.result, CoupledResult):
            tables |= {"excitation": [self.result.excitation()], "split": [self.result.split()]}
        self._one_step.clear()
        tables["one_step"] = one_step_if_any(self.result, self._one_step)
        return tables | super().tables()

    def metrics(self) -> dict[str, Any]:
        warnings = Counter(message for messages in self.result.warnings for message in messages)
        counts = {"status": dict(Counter(self.result.status).most_common()), "warnings": dict(warnings.most_common())}
        return counts | missing_driver_metrics(self.panel, self._filled) | one_step_metrics(self._one_step)

    @torch.no_grad()
    def _fitted(self, rows: np.ndarray) -> pd.DataFrame:
        result = self.result
        batch = self.panel.batch(rows, train=self.train).to(result.model.device)
        own = result.rows[batch.rows]
        self._filled[rows, 0] = batch.filled.cpu()
        if isinstance(result, CoupledResult):
            return fitted_streams(result, batch)
        shown, fitted = observed_and_fitted(result.task.take(own), batch)
        return fitted_frame(
            self.panel, shown.to("cpu"), without_unfitted(fitted, result.solution.status[own], batch).cpu()
        )


class NetworkPredictor(Predictor):
    """A network, which computes each series' parameters from its history."""

    splits: np.ndarray

    def __init__(
        self,
        saved: SavedNetwork,
        panel: Panel,
        train: int | None,
        horizon: int,
        drivers: FutureDrivers,
        splits: np.ndarray,
    ) -> None:
        super().__init__(panel, train, horizon, "model", drivers, splits=splits)
        self.saved, self._statuses = saved, Counter[str]()

    @cached_property
    def calibration(self) -> Calibration:
        return self.saved.calibrations["known"]

    @torch.no_grad()
    def predict(self, rows: np.ndarray) -> Predictions:
        batch = self._batch(rows)
        predicted = self.saved.network(batch, self.drivers)
        # A series whose future drivers were mostly filled in gets the intervals for unknown ones.
        known = (2 * batch.ahead.filled <= self.horizon * len(batch.drivers)) & (self.drivers.rule == "known")
        draws, wide = (self.path_count, self.seed), (self.saved.calibrations["unknown"], ~known)
        return Predictions(batch, predicted, Calibrated(self.calibration, predicted, batch, draws, wide))

    def tables(self) -> dict[str, Iterable[pd.DataFrame]]:
        return {"parameters": map(self._parameters, self.parts(self.horizon))}

    def metrics(self) -> dict[str, Any]:
        return {"status": dict(self._statuses), "splits": dict(Counter(self.splits.tolist()))}

    @torch.no_grad()
    def _parameters(self, rows: np.ndarray) -> pd.DataFrame:
        batch = self._batch(rows)
        status = np.where(batch.mask.any(1).numpy(), "predicted", "no_data").tolist()
        self._statuses.update(status)
        values = {name: v.numpy() for name, v in self.saved.network.series_parameters(batch, self.drivers).items()}
        series = {"id": [self.panel.ids[row] for row in rows], "split": self.splits[rows], "status": status}
        return pd.DataFrame(series | {"branching_ratio": values["kappa"]} | values)

    def _batch(self, rows: np.ndarray) -> Batch:
        """Without the what-if, which the network applies after it has read the history."""
        return FutureDrivers(self.drivers.rule).batch(self.panel, rows, train=self.train, horizon=self.horizon)
