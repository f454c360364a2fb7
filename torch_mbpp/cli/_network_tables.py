"""A network's tables and scores, made a few thousand series at a time."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.io.saved_network import SavedNetwork
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.reporting._forecast_tables import ForecastTables
from torch_mbpp.reporting._frames import consecutive_rows


@torch.no_grad()
def write_network_tables(
    saved: SavedNetwork,
    panel: Panel,
    folder: Path,
    train: int | None,
    horizon: int,
    drivers: FutureDrivers,
    splits: np.ndarray,
) -> dict[str, Any]:
    """Write ``parameters``, ``forecast`` and ``totals``. Returns what ``metrics.json`` holds.

    ``splits`` names each series' part in the training. Those that it trained or validated on are not scored.
    """
    scored = np.isin(splits, ["test", "new"])
    statuses: Counter[str] = Counter()
    with TableWriter(folder / "parameters") as parameters, ForecastTables(panel, folder, drivers) as tables:
        for rows in consecutive_rows(panel.workloads(train) + horizon):
            batch = FutureDrivers(drivers.rule).batch(panel, rows, train=train, horizon=horizon)
            predicted = saved.network(batch, drivers)
            steps, totals = _quantiles(saved, predicted, batch, drivers)
            tables.write(batch, predicted, steps, totals, scored[rows], split=splits[rows])

            status = np.where(batch.mask.any(1).numpy(), "predicted", "no_data").tolist()
            statuses.update(status)
            series = {"id": [panel.ids[row] for row in rows], "split": splits[rows], "status": status}
            values = {name: value.numpy() for name, value in saved.network.series_parameters(batch, drivers).items()}
            parameters.write(pd.DataFrame(series | {"branching_ratio": values["kappa"]} | values))
    counts = {"series": len(panel), "status": dict(statuses), "splits": dict(Counter(splits.tolist()))}
    return counts | tables.metrics(saved.calibrations["known"])


def _quantiles(saved: SavedNetwork, predicted: Tensor, batch: Batch, drivers: FutureDrivers) -> tuple[Tensor, Tensor]:
    """A series whose future drivers were mostly filled in gets the intervals for unknown ones."""
    known = (2 * batch.ahead.filled <= predicted.shape[1] * len(batch.drivers)) & (drivers.rule == "known")
    narrow, wide = saved.calibrations["known"], saved.calibrations["unknown"]
    steps = narrow.quantiles(predicted, batch).where(known[:, None, None], wide.quantiles(predicted, batch))
    totals = narrow.total_quantiles(predicted, batch).where(known[:, None], wide.total_quantiles(predicted, batch))
    return steps, totals
