"""Forecasts from rolling origins, scored beside the baselines."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.progress import progress
from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.setup import warn_of_filled
from torch_mbpp.forecasting import (
    ForecastRule,
    FutureDrivers,
    ape,
    flat_line,
    mase,
    quantile_score,
    smape,
)
from torch_mbpp.forecasting.calibration import LEVELS
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.forecasting.metrics import held
from torch_mbpp.forecasting.paths import default_paths
from torch_mbpp.forecasting.predictive import WIDEST, Predictive, left_out, warn_of_left_out
from torch_mbpp.forecasting.proper_scores import PROPER_SCORES, proper_scores
from torch_mbpp.forecasting.rules import check_forecast
from torch_mbpp.inference._held_out import HeldOut
from torch_mbpp.inference._methods import Method, fit_hip, of_baseline, of_fit, of_regions
from torch_mbpp.inference.estimation import fit
from torch_mbpp.inference.regions import fit_regions
from torch_mbpp.inference.regions.result import REGION_PATHS
from torch_mbpp.inference.result import FitResult
from torch_mbpp.losses import Objective
from torch_mbpp.processes import Process
from torch_mbpp.processes.filter.dice import check_draws
from torch_mbpp.processes.regions import Regions

if TYPE_CHECKING:
    import pandas as pd

BASELINES = ("last_week", "scaled_median", "seasonal_naive", "hip")
SCORES = ("ape", "smape", "mase", "quantile_score", "coverage", "total_coverage")
_COLUMNS = [*SCORES, *(name for name in PROPER_SCORES if name != "coverage_80")]
_KNOWN_BASELINES = (*BASELINES, "flat")
_DRAWS_AT_ONCE = 8_000_000

#: Sees a batch, with the model's forecast and its distribution.
Watcher = Callable[[Batch, Tensor, Predictive], None]


@dataclass(frozen=True, repr=False)
class Backtest:
    """The scores of a backtest. One that cannot be computed is NaN, for every method alike.

    Attributes:
        scores: A row per series, origin and method: ``id``, ``origin``, ``method``, ``ape``, ``smape``, ``mase``,
            ``quantile_score``, and the share of counts (``coverage``) and totals (``total_coverage``) that their 80%
            intervals hold; then ``wis``, ``wis_log``, ``log_score``, ``rps``, ``coverage_50`` and ``coverage_95``.
    """

    scores: "pd.DataFrame"

    def summary(self, by_origin: bool = False) -> "pd.DataFrame":
        """Each method's mean scores, and the number of ``forecasts`` that were scored."""
        groups = self.scores.groupby(["origin", "method"] if by_origin else "method", sort=False, observed=True)
        return groups[_COLUMNS].mean().assign(forecasts=groups["smape"].count())

    def __repr__(self) -> str:
        return self.summary().round(3).to_string()


def backtest(
    model: Process | Regions,
    panel: Panel,
    loss: Objective | None = None,
    *,
    origins: Sequence[int],
    horizon: int,
    rule: ForecastRule = "model",
    drivers: FutureDrivers = KNOWN,
    baselines: Sequence[str] = BASELINES,
    season: int = 7,
    paths: int | None = None,
    prepare: Callable[[FitResult], FitResult] = lambda result: result,
    watch: Watcher = lambda *_: None,
    **fitting: Any,
) -> Backtest:
    """The work of :func:`torch_mbpp.backtest`, which describes the arguments.

    ``prepare`` turns each origin's fit into the one that forecasts.
    """
    import pandas as pd

    check_backtest(panel, origins, horizon, rule, drivers, baselines)
    usual = REGION_PATHS if isinstance(model, Regions) else default_paths(len(panel), horizon)
    draws = usual if paths is None else paths, fitting.get("seed", 0)
    check_draws(*draws)
    frames, outside = [], []

    def noting(batch: Batch, predicted: Tensor, predictive: Predictive) -> None:
        outside.append((left_out(predicted, predictive.quantiles(WIDEST)), int((~predicted.isnan()).sum())))
        watch(batch, predicted, predictive)

    for origin in progress([int(origin) for origin in origins], "Origins"):
        held_out = HeldOut(panel, origin, horizon, drivers)
        if isinstance(model, Regions):
            regions = fit_regions(model, panel, origin, fitting.get("max_iterations", Fitter.max_iterations))
            data, own = regions.data, of_regions(regions, horizon, drivers, draws)
        else:
            result = prepare(fit(model, panel, loss, train=origin, **fitting))
            data, own = result.data, of_fit(result, horizon, rule, drivers, draws)
        methods = {"model": own}
        for name in baselines:
            if name == "hip":
                methods[name] = of_fit(fit_hip(panel, origin, fitting), horizon, "paper", drivers, draws)
            else:
                methods[name] = flat_line if name == "flat" else of_baseline(name, held_out, season, draws)
        rows = np.flatnonzero(panel.lengths > origin)
        ids = np.array(panel.ids, dtype=object)[rows]
        parts = [_scored(methods, batch, noting) for batch in _batches(data, rows, origin, horizon, drivers, draws[0])]
        for name in methods:
            columns = _columns([part[name] for part in parts])
            frames.append(pd.DataFrame({"id": ids, "origin": origin, "method": name, **columns}))
    warn_of_left_out(*map(sum, zip(*outside, strict=True)))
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
    for name in set(baselines) - set(_KNOWN_BASELINES):
        raise InputError(f"Unknown baseline {name!r}. Choose from {list(_KNOWN_BASELINES)}.")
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


def _batches(
    panel: Panel, rows: np.ndarray, origin: int, horizon: int, drivers: FutureDrivers, paths: int
) -> Iterator[Batch]:
    filled, size = [], int(np.clip(_DRAWS_AT_ONCE // (paths * horizon), 1, 1024))
    for part in plan_batches(np.full(len(rows), origin + horizon), size):
        batch = drivers.batch(panel, rows[part], train=origin, horizon=horizon)
        filled.append(batch.ahead.filled)
        yield batch
    warn_of_filled(torch.cat(filled), panel, f"after the origin {origin}")


@torch.no_grad()
def _scored(methods: dict[str, Method], batch: Batch, watch: Watcher) -> dict[str, dict[str, Tensor]]:
    made = {name: method(batch) for name, method in methods.items()}
    watch(batch, *made["model"])
    made_by_all = ~torch.stack([predicted for predicted, _ in made.values()]).isnan().any(dim=(0, 2))
    observed = torch.where(made_by_all[:, None], batch.ahead.observed, torch.nan)
    history, total = torch.where(batch.mask, batch.counts, torch.nan), observed.sum(1, keepdim=True)
    scores = {}
    for name, (predicted, predictive) in made.items():
        scores[name] = proper_scores(predictive, observed)
        scores[name] |= {
            "predicted": predicted.sum(1),
            "total": total[:, 0],
            "smape": smape(predicted, observed),
            "mase": mase(predicted, observed, history),
            "quantile_score": quantile_score(predictive.quantiles(), LEVELS, observed, history),
            "coverage": scores[name]["coverage_80"],
            "total_coverage": held(predictive.total_quantiles((0.1, 0.9)), observed),
        }
    return scores


def _columns(parts: list[dict[str, Tensor]]) -> dict[str, np.ndarray]:
    found = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
    predicted, total = found["predicted"], found["total"]
    # A series cannot be ranked among itself.
    found["ape"] = ape(predicted[:, None], total[:, None]) if (~total.isnan()).sum() > 1 else total * torch.nan
    return {key: found[key].numpy() for key in _COLUMNS}
