"""A network's tables and scores, made a few thousand series at a time."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.forecasting import FutureDrivers, coverage, last_week, score
from torch_mbpp.forecasting.calibration import LEVELS, quantile_name
from torch_mbpp.networks import SavedNetwork
from torch_mbpp.reporting._writer import TableWriter
from torch_mbpp.reporting.tables import _missing_drivers, _slices, forecast_frame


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
    filled = torch.zeros(len(panel), 2, dtype=torch.int64, device="cpu")
    statuses: Counter[str] = Counter()
    held_out, covered, rule = [], [], FutureDrivers(drivers.rule)
    with (
        TableWriter(folder / "parameters") as parameters,
        TableWriter(folder / "forecast") as by_step,
        TableWriter(folder / "totals") as by_series,
    ):
        for rows in _slices(panel._workloads(train) + horizon):
            batch = rule.batch(panel, rows, train=train, horizon=horizon)
            predicted, observed, baseline = saved.network(batch, drivers), batch._ahead.observed, last_week(batch)
            steps, totals = _quantiles(saved, predicted, batch, drivers)
            by_step.write(forecast_frame(panel, batch, {"forecast": predicted, "last_week": baseline, **steps}))

            series = {"id": [panel.ids[row] for row in rows], "split": splits[rows]}
            totals = {"forecast": predicted.sum(1), "observed": observed.sum(1), "last_week": baseline.sum(1)} | totals
            by_series.write(pd.DataFrame(series | {name: values.numpy() for name, values in totals.items()}))
            status = np.where(batch.mask.any(1).numpy(), "predicted", "no_data").tolist()
            values = {name: value.numpy() for name, value in saved.network.series_parameters(batch, drivers).items()}
            parameters.write(pd.DataFrame(series | {"status": status, "branching_ratio": values["kappa"]} | values))

            statuses.update(status)
            filled[rows] = torch.stack([batch.filled, batch._ahead.filled], dim=1)
            observed = torch.where(torch.from_numpy(scored[rows])[:, None], observed, torch.nan)
            held_out.append((predicted, baseline, observed))
            whole = coverage(totals["q10"][:, None], totals["q90"][:, None], observed.sum(1, keepdim=True))
            covered.append(torch.stack([coverage(steps["q10"], steps["q90"], observed), whole]))

    shares = [None if math.isnan(share) else share for share in torch.cat(covered, dim=1).nanmean(1).tolist()]
    predicted, baseline, observed = (torch.cat(part) for part in zip(*held_out, strict=True))
    calibration = saved.calibrations["known"]
    return _missing_drivers(panel, filled) | {
        "series": len(panel),
        "status": dict(statuses),
        "splits": dict(Counter(splits.tolist())),
        "future_drivers": str(drivers) if panel.driver_names else None,
        "series_without_forecast": statuses["no_data"],
        "intervals": {
            "held_out_forecasts": calibration.cases,
            "held_out_steps": calibration.reach,
            "coverage_80": shares[0],
            "total_coverage_80": shares[1],
        },
        "scores": score({"model": predicted, "last_week": baseline}, observed),
    }


def _quantiles(
    saved: SavedNetwork, predicted: Tensor, batch: Batch, drivers: FutureDrivers
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """A series whose future drivers were mostly filled in gets the intervals for unknown ones."""
    known = (2 * batch._ahead.filled <= predicted.shape[1] * len(batch.drivers)) & (drivers.rule == "known")
    narrow, wide = saved.calibrations["known"], saved.calibrations["unknown"]
    steps = narrow.quantiles(predicted, batch).where(known[:, None, None], wide.quantiles(predicted, batch))
    totals = narrow.total_quantiles(predicted, batch).where(known[:, None], wide.total_quantiles(predicted, batch))
    names = [quantile_name(level) for level in LEVELS]
    return dict(zip(names, steps.unbind(2), strict=True)), dict(zip(names, totals.unbind(1), strict=True))
