"""Several streams in each series: checking that they belong together, and cutting them all at one time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_mbpp._core.sources import Steps
from torch_mbpp.data._padding import make_batch, padded_edges
from torch_mbpp.data.batch import Batch
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.errors import InputError

if TYPE_CHECKING:
    from torch_mbpp.data.panel import Panel

# Edges that were computed in different ways may differ by rounding.
_SLACK = 1e-12


def leading_stream(streams: Mapping[str, "Panel"]) -> str:
    """The stream whose intervals ``train`` and ``horizon`` count: the first of counts, or else the first."""
    return next((name for name, stream in streams.items() if not stream.has_event_times), next(iter(streams)))


def check_streams(streams: Mapping[str, "Panel"]) -> None:
    for name, stream in streams.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"A stream's name must be a word, not {name!r}.")
        if stream.stream_names:
            raise InputError(f"Stream {name!r} has streams of its own. List them all in one call.")
        if stream.separable:
            raise InputError(
                f"Stream {name!r} has immigrants apart. Give them as a driver, or as a stream of their own."
            )
    (first, model), *others = streams.items()
    for name, stream in others:
        if len(stream) != len(model):
            raise InputError(f"Stream {name!r} has {len(stream)} series, but {first!r} has {len(model)}.")
        for own, wanted in zip(stream.ids, model.ids, strict=True):
            if own != wanted:
                raise InputError(
                    f"Stream {name!r} has series {own!r} where {first!r} has {wanted!r}. "
                    "Give every stream the same ids, in the same order."
                )
    stamped = [(name, stream.timeline) for name, stream in streams.items() if _has_stamps(stream.timeline)]
    for name, timeline in stamped[1:]:
        if not _same_clock(timeline, stamped[0][1]):
            raise InputError(
                f"Streams {stamped[0][0]!r} and {name!r} count time from different origins or in different units. "
                "Put them on one timeline."
            )


def make_joint_batch(panel: "Panel", rows: np.ndarray, train: int | np.ndarray | None, horizon: int) -> Batch:
    """The leading stream's batch, with every stream's in ``streams``."""
    streams = {name: panel.stream(name) for name in panel.stream_names}
    leading = make_batch(panel, rows, train, horizon)
    end = np.broadcast_to(leading.grid.end.numpy(), (len(rows), 1))
    kept_whole = np.full(len(rows), True) if train is None else panel.lengths[rows] < train
    cut = np.where(kept_whole[:, None], np.inf, end)
    ahead = leading.ahead.edges.numpy() if horizon else end
    leader, batches = leading_stream(streams), {}
    for name, stream in streams.items():
        until = _events_until if stream.has_event_times else _counts_until
        batches[name] = leading if name == leader else until(stream, rows, cut, ahead)
    return leading.replace(streams=batches)


def _counts_until(stream: "Panel", rows: np.ndarray, cut: np.ndarray, ahead: np.ndarray) -> Batch:
    """The intervals that have ended by ``cut``; then as many as reach the end of ``ahead``."""
    lengths = stream.lengths[rows]
    ends = padded_edges(stream, rows, lengths, max(int(lengths.max()), 1))[:, 1:]
    train = np.minimum((ends <= cut * (1 + _SLACK)).sum(1), lengths)
    horizon = ahead.shape[1] - 1
    if horizon:
        while True:
            width = int(train.max()) + horizon
            ends = padded_edges(stream, rows, train + horizon, width)[:, 1:]
            needed = int(((ends < ahead[:, -1:] * (1 - _SLACK)).sum(1) + 1 - train).max())
            if needed <= horizon:
                break
            horizon *= 2
        horizon = max(needed, 1)
    return make_batch(stream, rows, None if np.isinf(cut).all() else train, horizon)


def _events_until(stream: "Panel", rows: np.ndarray, cut: np.ndarray, ahead: np.ndarray) -> Batch:
    """The events up to ``cut``. The later ones are counted in the intervals of ``ahead``, as the batch's future."""
    part, count, horizon = stream.select(rows), len(rows), ahead.shape[1] - 1
    events, positions = part.storage.events, np.arange(count)
    assert events is not None
    events = events.take(positions)
    seen = padded_edges(part, positions, part.lengths, 1)[:, 1:]
    end = np.minimum(seen, cut)
    edges = np.concatenate([0 * end, end, ahead[:, 1:] + np.maximum(end - ahead[:, :1], 0)], axis=1)
    series = np.split(events.values, events.offsets[1:-1])
    totals = np.stack([np.searchsorted(times, own[1:], side="right") for times, own in zip(series, edges, strict=True)])
    counts = np.where(edges[:, 1:] <= seen * (1 + _SLACK), np.diff(totals, prepend=0), np.nan)
    whole = torch.from_numpy(np.concatenate([0 * seen, seen], axis=1))
    drivers = {
        name: Steps(whole, torch.from_numpy(driver.pad(positions, 1)), None) if isinstance(driver, Ragged) else driver
        for name, driver in part.storage.drivers.items()
    }
    part.storage = replace(
        part.storage,
        counts=Ragged.of(counts, "counts"),
        edges=Ragged.of(edges, "edges"),
        events=_first(events, totals[:, 0]),
        marks=None if part.storage.marks is None else _first(part.storage.marks.take(positions), totals[:, 0]),
        drivers={**drivers},
    )
    return make_batch(part, positions, 1, horizon).replace(rows=torch.from_numpy(rows))


def _first(values: Ragged, lengths: np.ndarray) -> Ragged:
    if (lengths == values.lengths).all():
        return values
    kept = np.arange(len(values.values)) < np.repeat(values.offsets[:-1] + lengths, values.lengths)
    return Ragged.from_lengths(values.values[kept], lengths)


def _has_stamps(timeline: Timeline) -> bool:
    return isinstance(timeline.unit, np.timedelta64) or timeline.unit != 1 or bool(timeline.origins.any())


def _same_clock(one: Timeline, other: Timeline) -> bool:
    if isinstance(one.unit, np.timedelta64) != isinstance(other.unit, np.timedelta64):
        return False
    return bool(one.unit == other.unit and (one.origins == other.origins).all())
