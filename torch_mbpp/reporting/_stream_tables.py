"""The tables by interval of several streams, which gain the column ``stream``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mbpp._core.sources import Steps
from torch_mbpp.data import Batch
from torch_mbpp.data.streams import leading_stream
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import FutureDrivers, SamplePaths
from torch_mbpp.inference.streams import CoupledResult
from torch_mbpp.losses import StreamsLoss
from torch_mbpp.processes import Coupled
from torch_mbpp.processes.coupled.events import EventStreams
from torch_mbpp.reporting._forecast_tables import ForecastTables
from torch_mbpp.reporting._frames import fitted_frame, shown_counts
from torch_mbpp.reporting.outputs import Outputs


def fitted_streams(result: CoupledResult, batch: Batch) -> pd.DataFrame:
    frames, fitted = [], result.is_fitted(batch)[:, None]
    means = _expected(result.task.take(result.rows[batch.rows]), batch)
    for name, own in batch.streams.items():
        mean = means[name].where(fitted, torch.nan).cpu()
        frames.append(fitted_frame(result.data.stream(name), shown_counts(own).to("cpu"), mean))
        frames[-1].insert(1, "stream", name)
    return pd.concat(frames).sort_values("id", kind="stable")


def _expected(task: Task, batch: Batch) -> dict[str, Tensor]:
    """For event times, the compensator's increase over each interval that they are shown in."""
    model, grids = task.model, {n: shown_counts(own).grid for n, own in batch.streams.items() if own.events is not None}
    assert isinstance(model, Coupled)
    if not isinstance(task.loss, StreamsLoss):
        return {name: EventStreams(model, batch).expected(name, grid) for name, grid in grids.items()}
    means = {name: law.mean for name, law in task.loss.predict_streams(model, batch).items()}
    if grids:
        run = task.loss.filter(model, batch)
        found, cells = run.by_stream(run.moments()[0]), run.layout.cells.grid
        means |= {name: Steps(cells.edges, found[name][:, -cells.size :], None).masses(g) for name, g in grids.items()}
    return means


@torch.no_grad()
def write_stream_forecasts(
    result: CoupledResult, horizon: int, rule: str, drivers: FutureDrivers, folder: Path, outputs: Outputs
) -> dict[str, Any]:
    """Returns the leading stream's metrics, with every stream's under ``streams``."""
    streams = {name: result.data.stream(name) for name in result.data.stream_names}
    with ForecastTables(result.data, folder, drivers, outputs) as files:
        tables = {name: files.of_stream(name, result.counted.stream(name)) for name in streams}
        for ahead in result.continuations(horizon, rule, drivers, result.path_count):
            means, paths, fitted = (
                ahead.means(),
                ahead.paths(result.path_count, 0),
                result.is_fitted(ahead.batch),
            )
            for name, table in tables.items():
                made = [means[name], paths[name].transpose(0, 1)]
                mean, drawn = (part.cpu().masked_fill(~_column(fitted, part), np.nan) for part in made)
                table.write(ahead.batch.streams[name].to("cpu"), mean, SamplePaths(drawn))
    metrics = {name: table.metrics(None) for name, table in tables.items()}
    return {"forecast_rule": rule, **metrics[leading_stream(streams)], "streams": metrics}


def _column(values: Tensor, like: Tensor) -> Tensor:
    return values.cpu().reshape(-1, *[1] * (like.ndim - 1))
