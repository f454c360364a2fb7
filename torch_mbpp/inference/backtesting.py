"""Forecasts from rolling origins, scored beside the baselines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.setup import default_model, warn_of_filled
from torch_mbpp.forecasting import (
    Calibration,
    ForecastRule,
    FutureDrivers,
    ape,
    coverage,
    last_week,
    last_week_median,
    mase,
    quantile_score,
    seasonal_naive,
    smape,
)
from torch_mbpp.forecasting.calibration import LEVELS
from torch_mbpp.inference._held_out import Forecaster, HeldOut
from torch_mbpp.inference.estimation import fit
from torch_mbpp.inference.forecasts import KNOWN, check_forecast
from torch_mbpp.inference.predictions import predicted_future, without_unfitted
from torch_mbpp.inference.result import FitResult
from torch_mbpp.kernels import PowerLawKernel
from torch_mbpp.losses import EndogenousSSELoss, Objective, SSELoss
from torch_mbpp.processes import MBPP, Process

if TYPE_CHECKING:
    import pandas as pd

BASELINES = ("last_week", "scaled_median", "seasonal_naive", "hip")
SCORES = ("ape", "smape", "mase", "quantile_score", "coverage", "total_coverage")
_LOW, _HIGH = LEVELS.index(0.1), LEVELS.index(0.9)


@dataclass(frozen=True, repr=False)
class Backtest:
    """The scores of a backtest. One that cannot be computed is NaN, for every method alike.

    Attributes:
        scores: A row per series, origin and method: ``id``, ``origin``, ``method``, ``ape``, ``smape``, ``mase``,
            ``quantile_score``, and the share of counts (``coverage``) and totals (``total_coverage``) that their 80%
            intervals hold.
    """

    scores: "pd.DataFrame"

    def summary(self, by_origin: bool = False) -> "pd.DataFrame":
        """Each method's mean scores, and the number of ``forecasts`` that were scored."""
        groups = self.scores.groupby(["origin", "method"] if by_origin else "method", sort=False, observed=True)
        return groups[list(SCORES)].mean().assign(forecasts=groups["smape"].count())

    def __repr__(self) -> str:
        return self.summary().round(3).to_string()


def backtest(
    model: Process,
    panel: Panel,
    loss: Objective | None = None,
    *,
    origins: Sequence[int],
    horizon: int,
    rule: ForecastRule = "model",
    drivers: FutureDrivers = KNOWN,
    baselines: Sequence[str] = BASELINES,
    season: int = 7,
    **fitting: Any,
) -> Backtest:
    """The work of :func:`torch_mbpp.backtest`, which describes the arguments."""
    import pandas as pd

    check_backtest(panel, origins, horizon, rule, drivers, baselines)
    frames = []
    for origin in map(int, origins):
        held_out, methods = HeldOut(panel, origin, horizon, drivers), {}
        for name in ("model", *baselines):
            if name == "model":
                methods[name] = _fitted(fit(model, panel, loss, train=origin, **fitting), held_out, rule)
            elif name == "hip":
                methods[name] = _fitted(_fit_hip(panel, origin, fitting), held_out, "paper")
            else:
                simple = _simple(name, held_out, season)
                methods[name] = simple, held_out.calibrate(simple)
        rows = np.flatnonzero(panel.lengths > origin)
        ids = np.array(panel.ids, dtype=object)[rows]
        batches = _batches(panel, rows, origin, horizon, drivers)
        for name, columns in _scores(methods, batches).items():
            frames.append(pd.DataFrame({"id": ids, "origin": origin, "method": name, **columns}))
    return Backtest(pd.concat(frames, ignore_index=True))


def check_backtest(
    panel: Panel, origins: Sequence[int], horizon: int, rule: str, drivers: FutureDrivers, baselines: Sequence[str]
) -> None:
    check_forecast(horizon, rule, drivers)
    if panel.has_event_times:
        raise InputError("Backtests are of counts. Count the events into intervals first, as with --interval.")
    if panel.stream_names:
        raise InputError("A backtest is of one stream. For several, fit with train and a horizon, which are scored.")
    if drivers.extra:
        raise InputError("A what-if never happened, so it cannot be scored. Leave it out of a backtest.")
    for name in set(baselines) - set(BASELINES):
        raise InputError(f"Unknown baseline {name!r}. Choose from {list(BASELINES)}.")
    longest = int(panel.lengths.max())
    if np.ndim(origins) != 1 or not len(origins) or any(origin not in range(1, longest) for origin in origins):
        raise InputError(
            f"origins must list numbers of intervals from 1 to {longest - 1}, so that some count is left to score, "
            f"but got {origins!r}."
        )
    if "hip" in baselines and not has_unit_intervals(panel):
        raise InputError("HIP needs intervals of width 1 that are the same for all series. Leave it out of baselines.")


def has_unit_intervals(panel: Panel) -> bool:
    if panel.storage.edges is None:
        return True
    edges = panel.storage.edges
    position = np.arange(len(edges.values)) - np.repeat(edges.offsets[:-1], edges.lengths)
    return bool(np.allclose(edges.values, position + round(edges.values[0]), rtol=0, atol=1e-9))


def _fit_hip(panel: Panel, origin: int, fitting: dict[str, Any]) -> FitResult:
    model = MBPP(PowerLawKernel(), default_model(PowerLawKernel(), panel).exogenous, "hip")
    return fit(model, panel, EndogenousSSELoss() if panel.separable else SSELoss(), train=origin, **fitting)


def _fitted(result: FitResult, held_out: HeldOut, rule: ForecastRule) -> tuple[Forecaster, Calibration]:
    def forecaster(batch: Batch) -> Tensor:
        batch = batch.to(result.model.device)
        rows = result.rows[batch.rows]
        return without_unfitted(
            predicted_future(result.task.take(rows), batch, rule), result.solution.status[rows], batch
        )

    return forecaster, held_out.calibrate(held_out.refitted(result.task, result.rows, rule))


def _simple(name: str, held_out: HeldOut, season: int) -> Forecaster:
    if name != "scaled_median":
        return last_week if name == "last_week" else partial(seasonal_naive, season=season)
    pairs = [(seen.nansum(1), (made * ~seen.isnan()).sum(1)) for made, seen, _ in held_out.forecasts(last_week_median)]
    ratios = torch.cat([torch.ones(1), *(seen / made for seen, made in pairs)])
    factor = ratios[ratios.isfinite()].median()
    return lambda batch: factor * last_week_median(batch)


def _batches(panel: Panel, rows: np.ndarray, origin: int, horizon: int, drivers: FutureDrivers) -> Iterator[Batch]:
    filled = []
    for part in plan_batches(np.full(len(rows), origin + horizon), 1024):
        batch = drivers.batch(panel, rows[part], train=origin, horizon=horizon)
        filled.append(batch.ahead.filled)
        yield batch
    warn_of_filled(torch.cat(filled), panel, f"after the origin {origin}")


@torch.no_grad()
def _scores(
    methods: dict[str, tuple[Forecaster, Calibration]], batches: Iterator[Batch]
) -> dict[str, dict[str, np.ndarray]]:
    parts: dict[str, list[Tensor]] = {name: [] for name in methods}
    for batch in batches:
        forecasts = {name: forecaster(batch).cpu() for name, (forecaster, _) in methods.items()}
        made_by_all = ~torch.stack(list(forecasts.values())).isnan().any(dim=(0, 2))
        observed = torch.where(made_by_all[:, None], batch.ahead.observed, torch.nan)
        history, total = torch.where(batch.mask, batch.counts, torch.nan), observed.sum(1, keepdim=True)
        for name, predicted in forecasts.items():
            steps = methods[name][1].quantiles(predicted, batch)
            totals = methods[name][1].total_quantiles(predicted, batch)[:, None]
            columns = (
                predicted.sum(1),
                total[:, 0],
                smape(predicted, observed),
                mase(predicted, observed, history),
                quantile_score(steps, LEVELS, observed, history),
                coverage(steps[..., _LOW], steps[..., _HIGH], observed),
                coverage(totals[..., _LOW], totals[..., _HIGH], total),
            )
            parts[name].append(torch.stack(columns))
    scores = {}
    for name, pieces in parts.items():
        predicted, total, *others = torch.cat(pieces, dim=1)
        # A series cannot be ranked among itself.
        ranked = ape(predicted[:, None], total[:, None]) if (~total.isnan()).sum() > 1 else total * torch.nan
        scores[name] = {key: values.numpy() for key, values in zip(SCORES, (ranked, *others), strict=True)}
    return scores
