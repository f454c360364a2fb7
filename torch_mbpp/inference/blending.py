"""Choosing the default forecast by backtests inside the training window, and sampling from it."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.exogenous import Seasonal
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import ForecastRule, FutureDrivers
from torch_mbpp.forecasting.baselines import WEEK
from torch_mbpp.forecasting.blend import Blend
from torch_mbpp.forecasting.candidates import Candidates, ends_of, shared_rises
from torch_mbpp.forecasting.local import Local
from torch_mbpp.forecasting.paths import Sampler
from torch_mbpp.inference._held_out import HeldOut, sample_of
from torch_mbpp.inference.predictions import predicted_future
from torch_mbpp.observations import Incomplete, Reporting, ReportNoise, Stages

#: The weights before any backtest. A model with parts that the user chose starts with more.
_PRIOR = {"model": 1.0, "flat": 1.0, "growth": 2.0, "shared": 2.0, "fading": 0.5, "driven": 0.5}
_CHOSEN_MODEL = 2.0
_ENOUGH_CASES, _ENOUGH_SLOW_CASES = 800, 200
#: By the days in an interval: hours, days, months and quarters.
_PERIODS = {1 / 24: 24, 1.0: WEEK, 30.4: 12, 91.3: 4}


class Blending:
    """The candidates for a fitted task on a panel. ``rows`` is each series' row of its parameters."""

    def __init__(self, task: Task, rows: Tensor, data: Panel, train: int | None) -> None:
        self._task, self._rows, self._data, self._train = task, rows, data, train
        model = task.model
        self._seasons = [part.period for part in model.modules() if isinstance(part, Seasonal)]
        self._is_plain = not (self._seasons or model.needs_filter or model.background is not None)
        self._drivers = [name for name in data.driver_names if name in model.drivers_read()]
        self._shared: dict[int, dict[float, Tensor]] = {}

    @property
    def rule(self) -> ForecastRule:
        """That of the candidate ``model``. The rule ``robust`` would flatten seasons and factors."""
        return "robust" if self._is_plain else "model"

    @torch.no_grad()
    def choose(self, horizon: int, drivers: FutureDrivers) -> Blend:
        model = self._task.model
        # Revisions are no choice of a model, and every candidate allows for them.
        stages = [part for part in model.modules() if not isinstance(part, Incomplete | ReportNoise | Stages)]
        has_parts = self._seasons or model.branching is not None or model.background is not None
        is_chosen = has_parts or any(isinstance(part, Reporting) for part in stages)
        prior = _PRIOR | ({"model": _CHOSEN_MODEL} if is_chosen else {})
        absent = {"shared": len(self._data) == 1, "driven": not self._drivers}
        if absent["shared"]:
            prior["growth"] += prior["shared"]
        prior = {name: weight for name, weight in prior.items() if not absent.get(name)}
        prior = {name: weight / sum(prior.values()) for name, weight in prior.items()}
        enough = _ENOUGH_SLOW_CASES if is_chosen and model.needs_filter else _ENOUGH_CASES
        held_out = HeldOut(self._data, self._train, horizon, drivers, enough, apart=2)
        parts, outcomes = [], []
        for predicted, observed, batch in held_out.forecasts(held_out.refitted(self._task, self._rows, self.rule)):
            parts.append(self._candidates(batch, predicted))
            # A dead series is forecast without error, which says nothing about the others.
            observed = observed.where(batch.counts.sum(1, keepdim=True) > 0, torch.nan)
            outcomes.append(torch.nn.functional.pad(observed, (0, horizon - observed.shape[1]), value=torch.nan))
        if not parts:
            return Blend(prior)
        cases = Candidates.join(parts)
        cases = cases.sharing(shared_rises(cases.ends, cases.own_rise))
        return Blend.fit(prior, cases, torch.cat(outcomes)[:, : cases.drift.shape[1]])

    def sampler(self, blend: Blend, drivers: FutureDrivers) -> Sampler:
        """A what-if acts in full as the fitted model expects, whatever that model's weight."""

        @torch.no_grad()
        def sample(batch: Batch, paths: int, seed: int) -> Tensor:
            plain, horizon = batch.to("cpu"), batch.ahead.steps.shape[1]
            if drivers.extra:
                plain = FutureDrivers(drivers.rule).batch(self._data, plain.rows, train=self._train, horizon=horizon)
            if horizon not in self._shared:
                self._shared[horizon] = self._shared_rises(horizon) if "shared" in blend.weights else {}
            predicted = self._predicted(plain)
            outlook = blend.outlook(self._candidates(plain, predicted).sharing(self._shared[horizon]))
            outlook = outlook.changed(predicted, self._predicted(batch)) if drivers.extra else outlook
            return outlook.paths(blend.correlation, plain.rows, paths, seed)

        return sample

    def _predicted(self, batch: Batch) -> Tensor:
        batch = batch.to(self._task.device)
        return predicted_future(self._task.take(self._rows[batch.rows]), batch, self.rule).cpu()

    def _candidates(self, batch: Batch, predicted: Tensor) -> Candidates:
        return Candidates.of(batch, predicted, self._period, self._drivers, self._is_plain)

    def _shared_rises(self, horizon: int) -> dict[float, Tensor]:
        """From a sample of the whole panel, so that a series' forecast does not depend on its batch."""
        lengths, ends, rises = self._data.workloads(self._train), [], []
        series = sample_of(np.arange(len(lengths)))
        for part in plan_batches(lengths[series], 1024):
            batch = FutureDrivers("zero").batch(self._data, series[part], train=self._train, horizon=horizon)
            ends.append(ends_of(batch))
            rises.append(Local.of(batch, self._period).rise)
        return shared_rises(torch.cat(ends), torch.cat(rises))

    @cached_property
    def _period(self) -> int:
        """The intervals in a cycle that the counts may have. Without dates or a season, it is seven."""
        batch = self._data.batch([int(self._data.workloads(self._train).argmax())], train=self._train)
        width = float(batch.edges.diff().median())
        if self._seasons:
            return max(1, round(max(self._seasons) / width))
        days = 1.0 if batch.calendar is None else width * float(batch.calendar[0, 1])
        return next((period for length, period in _PERIODS.items() if abs(days / length - 1) < 0.1), 1)
