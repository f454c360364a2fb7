"""A fit's tables and scores, made a few thousand series at a time."""

from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import Calibration, ForecastRule, FutureDrivers
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.forecasts import KNOWN
from torch_mbpp.inference.predictions import predicted_counts, predicted_future, without_unfitted
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.reporting._forecast_tables import ForecastTables
from torch_mbpp.reporting._frames import consecutive_rows, fitted_frame, missing_driver_metrics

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
        for rows in consecutive_rows(panel.workloads(result.train)):
            batch = panel.batch(rows, train=result.train).to(result.model.device)
            own = result.rows[batch.rows]
            shown, fitted = observed_and_fitted(result.task.take(own), batch)
            fitted = without_unfitted(fitted, result.solution.status[own], batch)
            writer.write(fitted_frame(panel, shown.to("cpu"), fitted.cpu()))
            filled[rows, 0] = batch.filled.cpu()

    metrics: dict[str, Any] = {"series": len(panel), "status": dict(Counter(result.status).most_common())}
    metrics["warnings"] = dict(Counter(message for messages in result.warnings for message in messages).most_common())
    if not horizon:
        return metrics | missing_driver_metrics(panel, filled)
    calibration = result.calibration(horizon, rule, drivers=drivers)
    return metrics | write_forecasts(result, folder, horizon, rule, drivers, calibration)


@torch.no_grad()
def write_forecasts(
    result: FitResult, folder: Path, horizon: int, rule: ForecastRule, drivers: FutureDrivers, calibration: Calibration
) -> dict[str, Any]:
    """Write ``forecast`` and ``totals``. Returns their part of ``metrics.json``."""
    panel = result.data
    with ForecastTables(panel, folder, drivers) as tables:
        for rows in consecutive_rows(panel.workloads(result.train) + horizon):
            batch = drivers.batch(panel, rows, train=result.train, horizon=horizon)
            on_device = batch.to(result.model.device)
            own = result.rows[on_device.rows]
            predicted = predicted_future(result.task.take(own), on_device, rule)
            predicted = without_unfitted(predicted, result.solution.status[own], on_device).cpu()
            steps, totals = calibration.quantiles(predicted, batch), calibration.total_quantiles(predicted, batch)
            tables.write(batch, predicted, steps, totals)
    return {"forecast_rule": rule, **tables.metrics(calibration)}


def observed_and_fitted(task: Task, batch: Batch) -> tuple[Batch, Tensor]:
    """Event times are shown counted into equal intervals, beside the compensator's increase over each."""
    if batch.events is None:
        return batch, predicted_counts(task, batch)
    counted = batch.binned(_EVENT_BINS)
    fitted = task.model.on(counted).expected(counted.grid, task.loss.endogenous, batch.events)
    return counted, fitted.expand(len(batch), -1)
