"""From a fit of several streams to what the filter needs to look past its training window."""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.streams import leading_stream
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.forecasting.rules import check_forecast
from torch_mbpp.forecasting.streams import added_events
from torch_mbpp.inference.one_step import error_factor
from torch_mbpp.losses import StreamsLoss
from torch_mbpp.processes import Coupled


def check_ahead(panel: Panel, train: int | None, horizon: int, rule: str, drivers: FutureDrivers) -> None:
    """Refuse a forecast that cannot be made, without a fit."""
    check_forecast(horizon, rule, drivers)
    if rule not in ("model", "paths"):
        raise InputError(f"The forecast rule {rule!r} is for one stream alone. Use 'model'.")
    extremes = all_counted(panel.select(np.unique([panel.lengths.argmin(), panel.lengths.argmax()])))
    for name, own in batch_ahead(extremes, np.arange(len(extremes)), train, horizon, drivers).streams.items():
        added_events(name, drivers.extra.get(name, {}), own)


def all_counted(panel: Panel) -> Panel:
    """With any event times counted into the leading stream's intervals, which is how they are forecast."""
    if panel.has_event_times:
        raise InputError("Streams are forecast and scored as counts. Count the events into intervals, with --interval.")
    streams = {name: panel.stream(name) for name in panel.stream_names}
    counted = {name: _counted(name, own, panel) if own.has_event_times else own for name, own in streams.items()}
    # The leading stream stays so.
    return Panel.from_streams({leading_stream(streams): panel.stream(leading_stream(streams))} | counted)


def _counted(name: str, stream: Panel, leader: Panel) -> Panel:
    stored = stream.storage
    assert stored.events is not None
    assert stored.edges is not None
    if stored.marks is not None or any(isinstance(driver, Ragged) for driver in stored.drivers.values()):
        raise InputError(
            f"The event times of {name!r} have marks or a driver without times, so they cannot be counted."
        )
    ends, counts = stored.edges.pad(np.arange(len(stream)), 2)[:, 1], []
    for row, times in enumerate(np.split(stored.events.values, stored.events.offsets[1:-1])):
        size = leader.lengths[row] + 1
        edges = np.arange(size) if leader.storage.edges is None else leader.storage.edges.pad(np.array([row]), size)[0]
        found = np.diff(np.searchsorted(times, edges, side="right") * (edges > 0))
        counts.append(np.where(edges[1:] <= ends[row] * (1 + 1e-12), found, np.nan))
    part = copy.copy(stream)
    part.storage = replace(stored, counts=Ragged.of(counts, "counts"), edges=leader.storage.edges, events=None)
    part.timeline = leader.timeline
    return part


def batch_ahead(panel: Panel, rows: np.ndarray, train: int | None, horizon: int, drivers: FutureDrivers) -> Batch:
    """``FutureDrivers.batch`` for every stream. A what-if on a stream itself is left to the filter."""
    streams = {name: panel.stream(name) for name in panel.stream_names}
    known = [*streams, *dict.fromkeys(name for stream in streams.values() for name in stream.storage.drivers)]
    for name in drivers.extra.keys() - known:
        raise InputError(f"The what-if names {name!r}, but the streams and drivers are {known}.")
    lenient = {name: copy.copy(stream) for name, stream in streams.items()}
    for stream in lenient.values() if drivers.rule != "known" else ():
        stream.missing_drivers = "zero"
    ahead, batches = Panel.from_streams(lenient).batch(rows, train=train, horizon=horizon).streams, {}
    for name, past in panel.batch(rows, train=train).streams.items():
        extra = {key: changes for key, changes in drivers.extra.items() if key in past.drivers and key not in streams}
        own = past.replace(future=ahead[name].future)
        batches[name] = FutureDrivers(drivers.rule, extra).apply(own, streams[name].covariate_names)
    return batches[leading_stream(streams)].replace(streams=batches)


def dispersions_of(task: Task, training: Batch) -> dict[str, Tensor | float]:
    """Those that the loss learnt. For event times, and after a loss on the mean, they come from the one-step errors."""
    model, loss = task.model, task.loss
    assert isinstance(model, Coupled)
    assert isinstance(loss, StreamsLoss)
    learnt = {} if loss.mean_only else {name: own.values().get("dispersion", 0.0) for name, own in loss.losses.items()}
    if len(learnt) == len(training.streams):
        return learnt
    with torch.no_grad():
        laws = model.predict_streams(training, conditional=True, dispersion=learnt)
    errors = {name: error_factor(laws[name], own.counts, own.mask)[:, 0] - 1 for name, own in training.streams.items()}
    return errors | learnt
