"""From a panel's ragged storage to a padded batch."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, MarkedEvents, Observation, Steps
from torch_mbpp.data.batch import Batch, Future
from torch_mbpp.data.missing import fill_recent_mean
from torch_mbpp.data.past import by_age
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.storage import POPULATION, Storage, take_driver
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.data.versions import COMPLETENESS
from torch_mbpp.errors import InputError

if TYPE_CHECKING:
    from torch_mbpp.data.panel import Panel


def make_batch(panel: "Panel", rows: np.ndarray, train: int | np.ndarray | None, horizon: int) -> Batch:
    lengths = panel.lengths[rows] if train is None else np.minimum(panel.lengths[rows], train)
    width = max(int(lengths.max()), 1)
    counts = panel.storage.counts.pad(rows, width + horizon)
    edges = padded_edges(panel, rows, lengths + horizon, width + horizon)
    position = np.arange(width + horizon)
    training, needed = position < lengths[:, None], position < (lengths + horizon)[:, None]

    drivers: dict[str, Observation] = {}
    if (versions := panel.storage.versions) is not None:
        counts, completeness = versions.as_known(rows, lengths, train, counts)
        drivers |= {name: Counts(_tensor(x), batched=True) for name, x in zip(COMPLETENESS, completeness, strict=True)}
    if (common := panel.common) is not None:
        drivers |= common.drivers(rows, train, training)
    filled = np.zeros(counts.shape, dtype=np.int64)
    mask = training & ~np.isnan(counts)
    for name, driver in panel.storage.drivers.items():
        if not isinstance(driver, Ragged):
            drivers[name] = take_driver(driver, rows)  # type: ignore[assignment]
            _check_reach(panel, rows, name, drivers[name], np.take_along_axis(edges, (lengths + horizon)[:, None], 1))
            continue
        values = driver.pad(rows, width + horizon)
        gaps = np.isnan(values) & needed
        if gaps.any():
            values = _fill(panel, rows, name, np.where(needed, values, np.nan), gaps, np.diff(edges))
            # With no value at all there is nothing to fill from, so the series has no usable data.
            mask &= ~(np.isnan(values) & needed).any(1, keepdims=True)
            # To carry a population forward is no guess worth a warning.
            if not (name == POPULATION and name in panel.covariate_names):
                filled += gaps & ~np.isnan(values)
        drivers[name] = Counts(torch.from_numpy(np.where(needed, np.nan_to_num(values), 0)), batched=True)

    future = None
    if horizon:
        steps = lengths[:, None] + np.arange(horizon)
        grid = Grid.of(torch.from_numpy(edges), torch.from_numpy(lengths + horizon))
        observed = torch.from_numpy(np.take_along_axis(counts, steps, 1))
        future = Future(observed, torch.from_numpy(steps), grid, drivers, _tensor((filled * ~training).sum(1)))
        edges = padded_edges(panel, rows, lengths, width)
    return Batch(
        counts=_tensor(np.where(mask, counts, 0)[:, :width]),
        mask=_tensor(mask[:, :width]),
        lengths=_tensor(lengths),
        rows=_tensor(rows),
        grid=Grid.of(torch.from_numpy(edges), torch.from_numpy(lengths)),
        drivers={name: _training_part(driver, training[:, :width]) for name, driver in drivers.items()},
        filled=_tensor((filled * training).sum(1)),
        weights=None if panel.storage.weights is None else _tensor(panel.storage.weights.pad(rows, width, 0.0)),
        events=_padded_events(panel.storage, rows, edges[:, 1:2]),
        future=future,
        calendar=_calendar(panel.timeline, rows),
        past=by_age(panel.storage.past, rows, edges[:, 1:2]),
    ).replace(starts=_tensor(panel.timeline.starts[rows]))


def padded_edges(panel: "Panel", rows: np.ndarray, lengths: np.ndarray, width: int) -> np.ndarray:
    """Each series' own edges for ``lengths`` intervals, as far as it has them, then steps of the last width.

    Monthly series go on by the calendar.
    """
    position = np.arange(width + 1.0)
    if panel.storage.edges is None:
        return np.tile(position, (len(rows), 1))
    edges = panel.storage.edges.pad(rows, width + 1)
    last = np.minimum(panel.storage.edges.lengths_of(rows) - 1, np.maximum(lengths, 1))[:, None]
    end = np.take_along_axis(edges, last, 1)
    if panel.timeline.months:
        return np.where(position <= last, edges, panel.timeline.months_after(rows, end, position - last))
    step = np.where(last > 0, end - np.take_along_axis(edges, np.maximum(last - 1, 0), 1), 1)
    # The mean width continues even intervals without adding up the rounding of one of them.
    mean = (end - edges[:, :1]) / np.maximum(last, 1)
    step = np.where(np.isclose(mean, step, rtol=1e-9, atol=0), mean, step)
    return np.where(position <= last, edges, end + step * (position - last))


def _calendar(timeline: Timeline, rows: np.ndarray) -> Tensor | None:
    if not isinstance(timeline.unit, np.timedelta64):
        return None
    day = np.timedelta64(1, "D")
    since_monday = (timeline.origins[rows] - np.datetime64("1970-01-05")) / day % 7
    return _tensor(np.stack([since_monday, np.full(len(rows), timeline.unit / day)], axis=1))


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))


def _training_part(driver: Observation, training: np.ndarray) -> Observation:
    if not isinstance(driver, Counts):
        return driver
    return Counts(driver.counts[:, : training.shape[1]] * _tensor(training), batched=True)


def _padded_events(storage: Storage, rows: np.ndarray, ends: np.ndarray) -> Impulses | None:
    if (events := storage.events) is None:
        return None
    times = events.pad(rows, max(1, int(events.lengths_of(rows).max())))
    np.copyto(times, ends, where=(is_padding := np.isnan(times)))
    padded = _tensor(times), _tensor(~is_padding).double()
    if storage.marks is None:
        return Impulses(*padded)
    return MarkedEvents(*padded, marks=_tensor(storage.marks.pad(rows, times.shape[1], 0.0)))


def _fill(
    panel: "Panel", rows: np.ndarray, name: str, values: np.ndarray, gaps: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    if panel.missing_drivers == "error":
        row, interval = np.argwhere(gaps)[0]
        raise InputError(
            f"Driver {name!r} of series {panel.ids[rows[row]]!r} has no value for interval {interval + 1}. "
            "Supply it, or set missing_drivers to 'recent_mean' or 'zero'."
        )
    if name in panel.storage.covariates:
        # A level, not a count: 0 would be a value like any other, and widths do not matter.
        widths = np.ones_like(widths)
    elif panel.missing_drivers == "zero":
        return np.nan_to_num(values)
    gappy = gaps.any(1)
    values[gappy] = fill_recent_mean(values[gappy], widths[gappy])
    return values


def _check_reach(panel: "Panel", rows: np.ndarray, name: str, driver: Observation, ends: np.ndarray) -> None:
    """A driver on its own intervals says nothing about the time after them."""
    if not isinstance(driver, Steps) or panel.missing_drivers == "zero":
        return
    reach = np.broadcast_to(driver.edges[:, -1].cpu().numpy(), len(rows))
    for row in np.flatnonzero(reach < ends[:, 0] * (1 - 1e-12))[:1]:
        raise InputError(
            f"Driver {name!r} of series {panel.ids[rows[row]]!r} ends at time {reach[row]:g}, but is needed up to "
            f"{ends[row, 0]:g}. Extend it, or set missing_drivers='zero' if there were no events after that."
        )
