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
from torch_mbpp.fitting.result import without_unfitted
from torch_mbpp.forecasting import ForecastRule, fitted_counts, forecast, last_week, score
from torch_mbpp.reporting._writer import TableWriter

_ROWS_AT_ONCE = 500_000
_EVENT_BINS = 100


def write_tables(result: FitResult, folder: Path, horizon: int, rule: ForecastRule) -> dict[str, Any]:
    """Write ``parameters``, ``fitted`` and, with a horizon, ``forecast``. Returns what ``metrics.json`` holds."""
    with TableWriter(folder / "parameters") as writer:
        writer.write(result.to_frame())
    panel = result.data
    held_out: list[tuple[Tensor, ...]] = []
    filled = torch.zeros(len(panel), 2, dtype=torch.int64, device="cpu")
    with TableWriter(folder / "fitted", csv=False) as past, TableWriter(folder / "forecast") as ahead, torch.no_grad():
        for rows in _slices(panel._workloads(result.train) + horizon):
            batch = panel.batch(rows, train=result.train, horizon=horizon)
            on_device = batch.to(result.model.device)
            model, status = result.model._view(result.rows[on_device.rows]), result._codes[result.rows[on_device.rows]]
            endogenous = result.criterion.endogenous
            shown, fitted = observed_and_fitted(model, on_device, endogenous)
            past.write(fitted_frame(panel, shown.to("cpu"), without_unfitted(fitted, status, on_device).cpu()))
            filled[batch.rows, 0] = batch.filled
            if batch.future is not None:
                predicted = without_unfitted(forecast(model, on_device, rule, endogenous), status, on_device).cpu()
                ahead.write(forecast_frame(panel, batch, {"forecast": predicted, "last_week": last_week(batch)}))
                held_out.append((predicted, last_week(batch), batch.future.observed))
                filled[batch.rows, 1] = batch.future.filled

    metrics: dict[str, Any] = {"series": len(panel), "status": dict(Counter(result.status).most_common())}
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


def observed_and_fitted(model: Any, batch: Batch, endogenous: bool) -> tuple[Batch, Tensor]:
    """Event times are shown counted into equal intervals, beside the compensator's increase over each."""
    if batch._events is None:
        return batch, fitted_counts(model, batch, endogenous)
    counted = batch._counted(_EVENT_BINS)
    fitted = model._view(drivers=counted.drivers)._expected_events(batch._events, counted._grid, endogenous)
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
