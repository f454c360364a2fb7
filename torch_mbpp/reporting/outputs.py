"""What a run was asked to tell of its forecasts' distribution, and the columns that tell it."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import pandas as pd
from torch import Tensor

from torch_mbpp.config.options import QuantileOptions
from torch_mbpp.data import Batch, Panel
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import last_week
from torch_mbpp.forecasting.calibration import LEVELS, quantile_name
from torch_mbpp.forecasting.predictive import HUB_LEVELS, Calibrated, Predictive
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.reporting._frames import forecast_frame

_LOWEST, _HIGHEST = 0.002, 0.998


@dataclass(frozen=True)
class Outputs:
    """``levels`` always hold the usual seven. With a ``hub_target``, there is a table for a forecast hub."""

    levels: Sequence[float] = LEVELS
    threshold: float | None = None
    hub_target: str | None = None

    @classmethod
    def of(cls, options: QuantileOptions, panel: Panel, count: str | None) -> Self:
        """``count`` is the name of the data's counts, if they have one."""
        is_hub, asked = "hub" in options.levels, [level for level in options.levels if level != "hub"]
        for level in (level for level in asked if not _LOWEST <= level <= _HIGHEST):
            raise InputError(f"--levels takes hub, or numbers from {_LOWEST} to {_HIGHEST} such as 0.9, not {level:g}.")
        if options.threshold is not None and not 0 <= options.threshold < math.inf:
            raise InputError(f"--threshold must be a count, 0 or more, not {options.threshold:g}.")
        if is_hub and panel.timeline.origins.dtype.kind != "M":
            raise InputError(
                "--levels hub dates its forecasts, but the data's times are not dates. Name a column of dates with "
                "--time, or list the levels as numbers."
            )
        by_name = {quantile_name(level): level for level in (*asked, *(HUB_LEVELS if is_hub else LEVELS))}
        target = options.hub_target or ("" if panel.stream_names else count or "count")
        return cls(sorted(by_name.values()), options.threshold, target if is_hub else None)

    def columns(self, predictive: Predictive) -> tuple[dict[str, Tensor], ...]:
        """Those of the steps ``(series, horizon)``, and those of the totals ``(series,)``."""
        names = [quantile_name(level) for level in self.levels]
        steps = dict(zip(names, predictive.quantiles(self.levels).unbind(2), strict=True))
        totals = dict(zip(names, predictive.total_quantiles(self.levels).unbind(1), strict=True))
        if self.threshold is not None:
            paths = predictive.sample_paths() if isinstance(predictive, Calibrated) else predictive
            steps["chance_above"] = paths.chance_above(self.threshold)
            totals["chance_any_step_above"] = paths.peaks().chance_above(self.threshold)[:, 0]
        return steps, totals


class ForecastFiles(ExitStack):
    """The tables ``forecast`` and ``totals``, written a batch at a time."""

    def __init__(self, folder: Path, outputs: Outputs) -> None:
        super().__init__()
        self._outputs = outputs
        self._by_step, self._by_series = (self.enter_context(TableWriter(folder / n)) for n in ("forecast", "totals"))

    def write(
        self,
        panel: Panel,
        batch: Batch,
        predicted: Tensor,
        predictive: Predictive,
        keys: Mapping[str, object],
        labels: Mapping[str, object] | None = None,
    ) -> None:
        """``keys`` are columns that follow the id in both tables, and ``labels`` follow those in the totals."""
        (by_step, totals), baseline = self._outputs.columns(predictive), last_week(batch)
        frame = forecast_frame(panel, batch, {"forecast": predicted, "last_week": baseline, **by_step})
        self._by_step.write(pd.DataFrame({"id": frame["id"], **keys, **frame}))
        whole = {"forecast": predicted.sum(1), "observed": batch.ahead.observed.sum(1), "last_week": baseline.sum(1)}
        numbers = {name: values.numpy() for name, values in (whole | totals).items()}
        ids = [panel.ids[row] for row in batch.rows.tolist()]
        self._by_series.write(pd.DataFrame({"id": ids, **keys, **(labels or {}), **numbers}))
