"""The tables, metrics and printed lines of a run on regions."""

import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.forecasting import FutureDrivers, SamplePaths
from torch_mbpp.inference.regions import RegionsResult
from torch_mbpp.inference.regions.result import REGION_PATHS
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.reporting._forecast_tables import ForecastTables
from torch_mbpp.reporting._frames import fitted_frame, forecast_frame, missing_driver_metrics
from torch_mbpp.reporting._one_step import one_step_metrics, one_step_sums
from torch_mbpp.reporting.hub import write_hub
from torch_mbpp.reporting.outputs import Outputs
from torch_mbpp.reporting.summary import result_lines

_MOST_DRAWS = 250_000_000


@dataclass
class RegionTables:
    """``frames`` holds the tables once they are written. Without ``of_fit`` they are the forecasts alone."""

    result: RegionsResult
    horizon: int
    drivers: FutureDrivers
    seed: int
    of_fit: bool = True
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    outputs: Outputs = field(default_factory=Outputs)

    def write(self, folder: Path) -> dict[str, Any]:
        """Returns what ``metrics.json`` holds."""
        metrics = {"series": len(self.result.ids), **(self._fit() if self.of_fit else {})}
        metrics |= self._forecasts(folder) if self.horizon else {}
        for name, frame in self.frames.items():
            with TableWriter(folder / name, csv=name != "fitted") as writer:
                writer.write(frame)
        return metrics

    def lines(self, metrics: dict[str, Any], folder: Path) -> list[str]:
        estimates = [self.result.summary(), self.split_line()] if self.of_fit else []
        return result_lines(metrics, folder, [self.what_if_line()], estimates)

    def split_line(self) -> str:
        split = self.frames["split"]
        outside, own, others = (
            np.average(split[part], weights=split["events"]) for part in ("outside", "own", "others")
        )
        return (
            f"Of the events, {outside:.0%} are put down to the background, {own:.0%} to earlier ones in the same "
            f"region and {others:.0%} to other regions."
        )

    def what_if_line(self) -> str:
        if (table := self.frames.get("what_if")) is None:
            return ""
        text = f"The what-if changes the expected events in the horizon by {table['change'].sum():+,.1f}"
        if not (named := table["id"].isin(list(map(str, self.drivers.extra)))).any():
            return f"{text}."
        elsewhere = table["change"][~named].sum()
        return f"{text}: {table['added'].sum():,g} are those added, and {elsewhere:+,.1f} fall in other regions."

    def _fit(self) -> dict[str, Any]:
        result, batch = self.result, self.result.data.batch(train=self.result.train)
        self.frames |= {"parameters": result.to_frame(), "excitation": result.excitation(), "split": result.split()}
        first_unknown = torch.nn.functional.pad(result.fitted()[:, 1:], (1, 0), value=math.nan)
        self.frames["fitted"] = fitted_frame(result.data, batch, first_unknown)
        if batch.counts.shape[1] < result.data.lengths.max():
            try:
                self.frames["one_step"] = result.one_step()
            except InputError as error:
                warn(f"There are no one-step scores. {error}", DataWarning)
        radius = result.spectral_radius
        return {
            "status": result.status,
            "loss": result.solution.loss,
            "spectral_radius": float(radius.value),
            "spectral_radius_low": float(radius.low),
            "spectral_radius_high": float(radius.high),
            "peak_spectral_radius": float(result.peak_spectral_radius.value),
            "pooling": {name: asdict(pool) for name, pool in result.pooling.items()},
            "warnings": result.warnings,
            **missing_driver_metrics(result.data, torch.stack([batch.filled, 0 * batch.filled], dim=1)),
            **one_step_metrics([one_step_sums(self.frames["one_step"])] if "one_step" in self.frames else []),
        }

    def _forecasts(self, folder: Path) -> dict[str, Any]:
        result, horizon, drivers = self.result, self.horizon, self.drivers
        if REGION_PATHS * len(result.ids) * horizon > _MOST_DRAWS:
            raise InputError(f"The paths of {len(result.ids):,} regions are too large for memory. Lower --horizon.")
        (batch, added), expected = result.future(horizon, drivers), result.forecast(horizon, drivers=drivers)
        paths = SamplePaths(result.paths(horizon, REGION_PATHS, seed=self.seed, drivers=drivers).transpose(0, 1))
        with ForecastTables(result.data, folder, drivers, self.outputs) as tables:
            tables.write(batch, expected, paths)
        write_hub(folder, self.outputs.hub_target)
        of_sum = {name: values[0].numpy() for name, values in self.outputs.columns(paths.summed())[0].items()}
        steps = forecast_frame(result.data, batch, {"forecast": expected})[:horizon][["step", "time"]]
        sums = {"forecast": expected.sum(0).numpy(), "observed": batch.ahead.observed.sum(0).numpy()}
        self.frames["all_regions"] = steps.assign(**sums, **of_sum)
        if drivers.extra:
            without = result.forecast(horizon, drivers=replace(drivers, extra={}))
            columns = {"forecast": expected, "without": without, "added": added, "change": expected - without}
            self.frames["what_if"] = forecast_frame(result.data, batch, columns).drop(columns="observed")
        return {"forecast_rule": "paths", **tables.metrics(None)}
