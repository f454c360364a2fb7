"""The ``forecast`` and ``totals`` tables and their scores, whatever made the forecasts."""

import copy
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.forecasting import Calibration, FutureDrivers, SamplePaths, coverage, last_week
from torch_mbpp.forecasting.metrics import digest, score_digests
from torch_mbpp.forecasting.predictive import Calibrated
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.reporting._frames import forecast_frame, missing_driver_metrics
from torch_mbpp.reporting.outputs import Outputs


class ForecastTables:
    """Takes batches in the panel's order, on the CPU, and keeps only a few numbers per series."""

    def __init__(self, panel: Panel, folder: Path, drivers: FutureDrivers, outputs: Outputs) -> None:
        self.panel, self.drivers, self._outputs = panel, drivers, outputs
        self._files = ExitStack()
        self._by_step = self._files.enter_context(TableWriter(folder / "forecast"))
        self._by_series = self._files.enter_context(TableWriter(folder / "totals"))
        self._stream: dict[str, str] = {}
        self._reset()

    def of_stream(self, name: str, panel: Panel) -> Self:
        """Writes one stream's rows into the same files, and keeps scores of its own."""
        part = copy.copy(self)
        part.panel, part._stream = panel, {"stream": name}
        part._reset()
        return part

    def _reset(self) -> None:
        self._filled = torch.zeros(len(self.panel), 2, dtype=torch.int64, device="cpu")
        self._digests: list[Tensor] = []
        self._covered: list[Tensor] = []
        self._unforecast = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._files.__exit__(*error)

    def write(
        self,
        batch: Batch,
        predicted: Tensor,
        predictive: SamplePaths | Calibrated,
        scored: Any = True,
        **labels: np.ndarray,
    ) -> None:
        """``labels`` are further columns of the totals."""
        observed, baseline = batch.ahead.observed, last_week(batch)
        by_step, totals = self._outputs.columns(predictive)
        frame = forecast_frame(self.panel, batch, {"forecast": predicted, "last_week": baseline, **by_step})
        self._by_step.write(pd.DataFrame({"id": frame["id"], **self._stream, **frame}))
        whole = {"forecast": predicted.sum(1), "observed": observed.sum(1), "last_week": baseline.sum(1)}
        whole |= totals
        ids = [self.panel.ids[row] for row in batch.rows.tolist()]
        numbers = {name: values.numpy() for name, values in whole.items()}
        self._by_series.write(pd.DataFrame({"id": ids, **self._stream, **labels, **numbers}))

        self._filled[batch.rows] = torch.stack([batch.filled, batch.ahead.filled], dim=1)
        self._unforecast += int(predicted.isnan().any(1).sum())
        # What happened is no test of what would have.
        counted = torch.as_tensor(scored, device="cpu").reshape(-1, 1) & (not self.drivers.extra)
        observed = torch.where(counted, observed, torch.nan)
        self._digests.append(digest([predicted, baseline], observed))
        of_totals = coverage(whole["q10"][:, None], whole["q90"][:, None], observed.sum(1, keepdim=True))
        self._covered.append(torch.stack([coverage(by_step["q10"], by_step["q90"], observed), of_totals]))

    def metrics(self, calibration: Calibration | None) -> dict[str, Any]:
        """The forecasts' part of ``metrics.json``. Intervals from sample paths have no calibration."""
        shares = [None if math.isnan(share) else share for share in torch.cat(self._covered, 1).nanmean(1).tolist()]
        described = self.drivers.in_words(self.panel) or ""
        if gaps := int(self._filled[:, 1].sum()):
            described += f"; {gaps:,} values that the data lack were filled by the policy {self.panel.missing_drivers}"
            described += " (a covariate's always by its recent mean)" * bool(self.panel.covariate_names)
        return missing_driver_metrics(self.panel, self._filled) | {
            "future_drivers": described or None,
            "what_if": self.drivers.extra,
            "series_without_forecast": self._unforecast,
            "intervals": {
                "held_out_forecasts": calibration and calibration.cases,
                "held_out_steps": calibration and calibration.reach,
                "coverage_80": shares[0],
                "total_coverage_80": shares[1],
            },
            "scores": score_digests(["model", "last_week"], self._digests),
        }
