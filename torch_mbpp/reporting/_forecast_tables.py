"""The ``forecast`` and ``totals`` tables and their scores, whatever made the forecasts."""

import copy
import math
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.forecasting import Calibration, FutureDrivers, flat_line, last_week
from torch_mbpp.forecasting.metrics import digest, held, score_digests
from torch_mbpp.forecasting.predictive import WIDEST, Predictive, left_out, warn_of_left_out
from torch_mbpp.forecasting.proper_scores import PROPER_SCORES, proper_scores
from torch_mbpp.reporting._frames import missing_driver_metrics
from torch_mbpp.reporting.outputs import ForecastFiles, Outputs

_BAND = (0.1, 0.9)


class ForecastTables:
    """Takes batches in the panel's order, on the CPU, and keeps only a few numbers per series."""

    def __init__(self, panel: Panel, folder: Path, drivers: FutureDrivers, outputs: Outputs) -> None:
        self.panel, self.drivers, self._files = panel, drivers, ForecastFiles(folder, outputs)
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
        self._proper: list[Tensor] = []
        self._unforecast = self._forecasts = self._left_out = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._files.__exit__(*error)

    def write(
        self,
        batch: Batch,
        predicted: Tensor,
        predictive: Predictive,
        scored: Any = True,
        **labels: np.ndarray,
    ) -> None:
        """``labels`` are further columns of the totals."""
        observed, baseline = batch.ahead.observed, last_week(batch)
        self._files.write(self.panel, batch, predicted, predictive, self._stream, labels)
        self._filled[batch.rows] = torch.stack([batch.filled, batch.ahead.filled], dim=1)
        self._unforecast += int(predicted.isnan().any(1).sum())
        self._forecasts += int((~predicted.isnan()).sum())
        self._left_out += left_out(predicted, predictive.quantiles(WIDEST))
        # What happened is no test of what would have.
        counted = torch.as_tensor(scored, device="cpu").reshape(-1, 1) & (not self.drivers.extra)
        observed = torch.where(counted, observed, torch.nan)
        self._digests.append(digest([predicted, baseline], observed))
        of_totals = held(predictive.total_quantiles(_BAND), observed)
        self._covered.append(torch.stack([held(predictive.quantiles(_BAND), observed), of_totals]))
        if not (observed := observed.masked_fill(predicted.isnan().any(1, keepdim=True), torch.nan)).isnan().all():
            both = [list(proper_scores(one, observed).values()) for one in (predictive, flat_line(batch)[1])]
            self._proper.append(torch.stack([torch.stack(scores) for scores in both]))

    def metrics(self, calibration: Calibration | None) -> dict[str, Any]:
        """The forecasts' part of ``metrics.json``. Intervals from sample paths have no calibration."""
        shares = [None if math.isnan(share) else share for share in torch.cat(self._covered, 1).nanmean(1).tolist()]
        described = self.drivers.in_words(self.panel) or ""
        if self._filled[:, 1].any():
            described += ", apart from those filled in"
            if self.panel.covariate_names and self.panel.missing_drivers != "recent_mean":
                described += " (a covariate's always by its recent mean)"
        warn_of_left_out(self._left_out, self._forecasts)
        return missing_driver_metrics(self.panel, self._filled) | {
            "future_drivers": described or None,
            "what_if": self.drivers.extra,
            "series_without_forecast": self._unforecast,
            "intervals": {
                "held_out_forecasts": calibration and calibration.cases,
                "held_out_steps": calibration and calibration.reach,
                "coverage_80": shares[0],
                "total_coverage_80": shares[1],
                "forecasts": self._forecasts,
                "forecasts_outside": self._left_out,
            },
            "scores": score_digests(["model", "last_week"], self._digests),
            "proper_scores": self._proper_means(),
        }

    def _proper_means(self) -> dict[str, dict[str, float | None]]:
        """JSON has no infinity, which paths that overflow may score."""
        means = torch.cat(self._proper, 2).nanmean(2).tolist() if self._proper else []
        return {
            name: {key: x if math.isfinite(x) else None for key, x in zip(PROPER_SCORES, scores, strict=True)}
            for name, scores in zip(("model", "flat"), means, strict=False)
        }
