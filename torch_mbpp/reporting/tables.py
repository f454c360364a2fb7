"""A fit's tables and scores, made a few thousand series at a time."""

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
from torch_mbpp.fitting._predictions import predicted_counts, predicted_future, without_unfitted
from torch_mbpp.fitting._space import Task
from torch_mbpp.forecasting import ForecastRule, last_week, score
from torch_mbpp.reporting._writer import TableWriter

_ROWS_AT_ONCE = 500_000
_EVENT_BINS = 100


def write_tables(result: FitResult, folder: Path, horizon: int, rule: ForecastRule) -> dict[str, Any]:
    """Write ``parameters``, ``checks``, ``fitted`` and, with a horizon, ``forecast``. Returns what ``metrics.json`` holds."""
    with TableWriter(folder / "parameters") as writer:
        writer.write(result.to_frame())
    with TableWriter(folder / "checks") as writer:
        writer.write(result.checks())
    panel = result.data
    held_out: list[tuple[Tensor, ...]] = []
    filled = torch.zeros(len(panel), 2, dtype=torch.int64, device="cpu")
    with TableWriter(folder / "fitted", csv=False) as past, TableWriter(folder / "forecast") as ahead, torch.no_grad():
        for rows in _slices(panel._workloads(result.train) + horizon):
            batch = panel.batch(rows, train=result.train, horizon=horizon)
            on_device = batch.to(result.model.device)
            own = result.rows[on_device.rows]
            task, status = result._task._view(own), result._codes[own]
            shown, fitted = observed_and_fitted(task, on_device)
            past.write(fitted_frame(panel, shown.to("cpu"), without_unfitted(fitted, status, on_device).cpu()))
            filled[batch.rows, 0] = batch.filled
            if batch.future is not None:
                predicted = without_unfitted(predicted_future(task, on_device, rule), status, on_device).cpu()
                ahead.write(forecast_frame(panel, batch, {"forecast": predicted, "last_week": last_week(batch)}))
                held_out.append((predicted, last_week(batch), batch.future.observed))
                filled[batch.rows, 1] = batch.future.filled

    metrics: dict[str, Any] = {"series": len(panel), "status": dict(Counter(result.status).most_common())}
    metrics["warnings"] = dict(Counter(message for messages in result.warnings for message in messages).most_common())
    metrics["missing_drivers"] = {
        "policy": panel.missing_drivers,
        "filled_in_training": int(filled[:, 0].sum()),
        "filled_in_horizon": int(filled[:, 1].sum()),
        "series": int(filled.any(1).sum()),
    }
    if held_out:
        predicted, baseline, observed = (torch.cat(part) for part in zip(*held_out, strict=True))
        metrics["scores"] = score({"model": predicted, "last_week": baseline}, observed)
    return metrics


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
