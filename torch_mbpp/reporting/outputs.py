"""What a run was asked to tell of its forecasts' distribution, and the columns that tell it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torch_mbpp.config.options import QuantileOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import SamplePaths
from torch_mbpp.forecasting.calibration import LEVELS, quantile_name
from torch_mbpp.forecasting.predictive import HUB_LEVELS, Calibrated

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

    def columns(self, predictive: SamplePaths | Calibrated) -> tuple[dict[str, Tensor], ...]:
        """Those of the steps ``(series, horizon)``, and those of the totals ``(series,)``."""
        names = [quantile_name(level) for level in self.levels]
        steps = dict(zip(names, predictive.quantiles(self.levels).unbind(2), strict=True))
        totals = dict(zip(names, predictive.total_quantiles(self.levels).unbind(1), strict=True))
        if self.threshold is not None:
            paths = predictive.sample_paths() if isinstance(predictive, Calibrated) else predictive
            steps["chance_above"] = paths.chance_above(self.threshold)
            totals["chance_any_step_above"] = paths.peaks().chance_above(self.threshold)[:, 0]
        return steps, totals
