"""Batches as long tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.predictions import predicted_counts
from torch_mbpp.inference.trajectory import EVENT_BINS

_ROWS_AT_ONCE = 500_000


def fitted_frame(panel: Panel, batch: Batch, fitted: Tensor) -> pd.DataFrame:
    live = np.arange(batch.counts.shape[1]) < batch.lengths.numpy()[:, None]
    columns = {"observed": torch.where(batch.mask, batch.counts, torch.nan), "fitted": fitted}
    return _long(panel, batch, batch.edges.expand(len(batch), -1), columns, live)


def weekday_frame(result: FitResult, factors: dict[str, Tensor]) -> pd.DataFrame:
    fitted = ~np.isin(result.status, ["no_data", "failed"])
    columns = {day: np.where(fitted, factor.detach().cpu().numpy(), np.nan) for day, factor in factors.items()}
    return pd.DataFrame({"id": result.ids, **columns})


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


def consecutive_rows(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of consecutive series, so that the tables keep the panel's order, each small once it is padded."""
    first = 0
    while first < len(lengths):
        widths = np.maximum.accumulate(lengths[first : first + 1024])
        count = max(1, int((widths * np.arange(1, len(widths) + 1) <= _ROWS_AT_ONCE).sum()))
        yield np.arange(first, first + count)
        first += count


def missing_driver_metrics(panel: Panel, filled: Tensor) -> dict[str, Any]:
    counts = {"filled_in_training": int(filled[:, 0].sum()), "filled_in_horizon": int(filled[:, 1].sum())}
    return {"missing_drivers": {"policy": panel.missing_drivers, **counts, "series": int(filled.any(1).sum())}}


def shown_counts(batch: Batch) -> Batch:
    return batch if batch.events is None else batch.binned(EVENT_BINS)


def observed_and_fitted(task: Task, batch: Batch) -> tuple[Batch, Tensor]:
    """Event times are shown counted into equal intervals, beside the compensator's increase over each."""
    if batch.events is None:
        return batch, predicted_counts(task, batch)
    counted = shown_counts(batch)
    fitted = task.model.on(counted).expected(counted.grid, task.loss.endogenous, batch.events)
    return counted, fitted.expand(len(batch), -1)
