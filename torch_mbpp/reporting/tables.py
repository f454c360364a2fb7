"""A fit's tables and scores, made a few thousand series at a time."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.fitting import FitResult
from torch_mbpp.fitting._forecasts import KNOWN
from torch_mbpp.fitting._predictions import predicted_counts, predicted_future, without_unfitted
from torch_mbpp.fitting._space import Task
from torch_mbpp.forecasting import Calibration, ForecastRule, FutureDrivers, coverage, last_week
from torch_mbpp.forecasting.calibration import LEVELS, quantile_name
from torch_mbpp.forecasting.metrics import digest, score_digests
from torch_mbpp.reporting._writer import TableWriter

_ROWS_AT_ONCE = 500_000
_EVENT_BINS = 100


def write_tables(
    result: FitResult, folder: Path, horizon: int, rule: ForecastRule, drivers: FutureDrivers = KNOWN
) -> dict[str, Any]:
    """Write ``parameters``, ``checks``, ``fitted`` and any forecasts. Returns what ``metrics.json`` holds."""
    with TableWriter(folder / "parameters") as writer:
        writer.write(result.to_frame())
    with TableWriter(folder / "checks") as writer:
        writer.write(result.checks())
    panel = result.data
    filled = torch.zeros(len(panel), 2, dtype=torch.int64, device="cpu")
    with TableWriter(folder / "fitted", csv=False) as writer, torch.no_grad():
        for rows in _slices(panel._workloads(result.train)):
            batch = panel.batch(rows, train=result.train).to(result.model.device)
            own = result.rows[batch.rows]
            shown, fitted = observed_and_fitted(result._task._view(own), batch)
            fitted = without_unfitted(fitted, result._codes[own], batch)
            writer.write(fitted_frame(panel, shown.to("cpu"), fitted.cpu()))
            filled[rows, 0] = batch.filled.cpu()

    metrics: dict[str, Any] = {"series": len(panel), "status": dict(Counter(result.status).most_common())}
    metrics["warnings"] = dict(Counter(message for messages in result.warnings for message in messages).most_common())
    if not horizon:
        return metrics | _missing_drivers(panel, filled)
    calibration = result.calibration(horizon, rule, drivers=drivers)
    return metrics | write_forecasts(result, folder, horizon, rule, drivers, calibration)


@torch.no_grad()
def write_forecasts(
    result: FitResult, folder: Path, horizon: int, rule: ForecastRule, drivers: FutureDrivers, calibration: Calibration
) -> dict[str, Any]:
    """Write ``forecast`` and ``totals``. Returns their part of ``metrics.json``."""
    panel, names = result.data, [quantile_name(level) for level in LEVELS]
    filled = torch.zeros(len(panel), 2, dtype=torch.int64, device="cpu")
    held_out, covered, unforecast = [], [], 0
    with TableWriter(folder / "forecast") as by_step, TableWriter(folder / "totals") as by_series:
        for rows in _slices(panel._workloads(result.train) + horizon):
            batch = drivers.batch(panel, rows, train=result.train, horizon=horizon)
            on_device = batch.to(result.model.device)
            own, observed, baseline = result.rows[on_device.rows], batch._ahead.observed, last_week(batch)
            predicted = predicted_future(result._task._view(own), on_device, rule)
            predicted = without_unfitted(predicted, result._codes[own], on_device).cpu()
            steps = dict(zip(names, calibration.quantiles(predicted, batch).unbind(2), strict=True))
            by_step.write(forecast_frame(panel, batch, {"forecast": predicted, "last_week": baseline, **steps}))

            totals = {"forecast": predicted.sum(1), "observed": observed.sum(1), "last_week": baseline.sum(1)}
            totals |= zip(names, calibration.total_quantiles(predicted, batch).unbind(1), strict=True)
            ids = [panel.ids[row] for row in rows]
            by_series.write(pd.DataFrame({"id": ids, **{name: values.numpy() for name, values in totals.items()}}))

            filled[rows] = torch.stack([batch.filled, batch._ahead.filled], dim=1)
            unforecast += int(predicted.isnan().any(1).sum())
            if drivers.extra:
                # What happened is no test of what would have.
                observed, totals["observed"] = observed * torch.nan, totals["observed"] * torch.nan
            held_out.append(digest([predicted, baseline], observed))
            whole = coverage(*(totals[name][:, None] for name in ("q10", "q90", "observed")))
            covered.append(torch.stack([coverage(steps["q10"], steps["q90"], observed), whole]))

    shares = [None if math.isnan(share) else share for share in torch.cat(covered, dim=1).nanmean(1).tolist()]
    described = str(drivers)
    if gaps := int(filled[:, 1].sum()):
        described += f"; {gaps:,} values that the data lack were filled by the policy {panel.missing_drivers}"
    return _missing_drivers(panel, filled) | {
        "forecast_rule": rule,
        "future_drivers": described if panel.driver_names else None,
        "what_if": drivers.extra,
        "series_without_forecast": unforecast,
        "intervals": {
            "held_out_forecasts": calibration.cases,
            "held_out_steps": calibration.reach,
            "coverage_80": shares[0],
            "total_coverage_80": shares[1],
        },
        "scores": score_digests(["model", "last_week"], held_out),
    }


def _missing_drivers(panel: Panel, filled: Tensor) -> dict[str, Any]:
    counts = {"filled_in_training": int(filled[:, 0].sum()), "filled_in_horizon": int(filled[:, 1].sum())}
    return {"missing_drivers": {"policy": panel.missing_drivers, **counts, "series": int(filled.any(1).sum())}}


def observed_and_fitted(task: Task, batch: Batch) -> tuple[Batch, Tensor]:
    """Event times are shown counted into equal intervals, beside the compensator's increase over each."""
    if batch._events is None:
        return batch, predicted_counts(task, batch)
    counted = batch._counted(_EVENT_BINS)
    fitted = task.model._view(drivers=counted.drivers)._expected_events(
        batch._events, counted._grid, task.loss.endogenous
    )
    return counted, fitted.expand(len(batch), -1)


def fitted_frame(panel: Panel, batch: Batch, fitted: Tensor) -> pd.DataFrame:
    live = np.arange(batch.counts.shape[1]) < batch.lengths.numpy()[:, None]
    columns = {"observed": torch.where(batch.mask, batch.counts, torch.nan), "fitted": fitted}
    return _long(panel, batch, batch.edges.expand(len(batch), -1), columns, live)


def forecast_frame(panel: Panel, batch: Batch, forecasts: dict[str, Tensor]) -> pd.DataFrame:
    future = batch.future
    assert future is not None
    columns = {"forecast": forecasts["forecast"], "observed": future.observed, **forecasts}
    frame = _long(panel, batch, future.edges, columns, np.ones(future.observed.shape, dtype=bool))
    frame.insert(1, "step", np.tile(np.arange(1, future.observed.shape[1] + 1), len(batch)))
    return frame


def _long(panel: Panel, batch: Batch, edges: Tensor, columns: dict[str, Tensor], keep: np.ndarray) -> pd.DataFrame:
    rows = batch.rows.numpy()
    ids = pd.Categorical.from_codes(keep.nonzero()[0], pd.Index([panel.ids[row] for row in rows], dtype=object))
    stamps = panel.timeline.stamps(rows, edges.numpy())[keep]
    return pd.DataFrame({"id": ids, "time": stamps, **{name: value.numpy()[keep] for name, value in columns.items()}})


def _slices(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of consecutive series, so that the tables keep the panel's order, each small once it is padded."""
    first = 0
    while first < len(lengths):
        widths = np.maximum.accumulate(lengths[first : first + 1024])
        count = max(1, int((widths * np.arange(1, len(widths) + 1) <= _ROWS_AT_ONCE).sum()))
        yield np.arange(first, first + count)
        first += count
