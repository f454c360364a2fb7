"""Putting the series of a panel on one clock, so that they can act on each other."""

from dataclasses import replace

import numpy as np

from torch_mbpp.data.panel import Panel
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.errors import InputError

# Months differ by this much.
_MOST_UNEVEN = 1.15


def on_one_clock(panel: Panel) -> Panel:
    """The same counts on common intervals. Before a series starts and after it ends, its counts are missing."""
    storage, origins = panel.storage, panel.timeline.origins
    unsupported = {
        "event times; count them with --interval": panel.has_event_times,
        "drivers or observed immigrants; use covariates": panel.driver_names,
        "several streams": panel.stream_names,
        "weights": storage.weights is not None,
        "versions of a count": storage.versions is not None,
    }
    for name in (name for name, is_there in unsupported.items() if is_there):
        raise InputError(f"Regions take counts and covariates, but not {name}.")
    batch, shifts = panel.batch(), ((origins - origins.min()) / panel.timeline.unit).astype(np.float64)
    live = np.arange(batch.edges.shape[1]) <= panel.lengths[:, None]
    own = batch.edges.numpy() + shifts[:, None]
    edges = np.unique(own[live])
    edges = edges[np.diff(edges, prepend=-np.inf) > (slack := 1e-6 * np.diff(own[0, :2])[0])]
    places = np.searchsorted(edges, own - slack)
    if (strays := (live & (places != places[:, :1] + np.arange(own.shape[1]))).any(1)).any():
        raise InputError(f"Regions need the same intervals, but those of {panel.ids[strays.argmax()]!r} differ.")
    if np.diff(edges).max() > _MOST_UNEVEN * np.diff(edges).min():
        raise InputError("Regions need intervals of one length, since delays count in intervals. Set --interval.")
    if not shifts.any() and len(batch.edges) == 1 and live.all():
        return panel

    def moved(values: Ragged, is_level: bool) -> np.ndarray:
        rows = np.arange(len(panel))
        lengths = values.lengths_of(rows)[:, None]
        index = np.arange(max(len(edges) - 1, (places[:, :1] + lengths).max())) - places[:, :1]
        found = np.take_along_axis(values.pad(rows, int(lengths.max())), index.clip(0, lengths - 1), 1)
        return np.where((index < lengths) & ((index >= 0) | is_level), found, np.nan)

    aligned = Panel(
        moved(storage.counts, False),
        edges,
        covariates={name: moved(one, True) for name, one in storage.drivers.items() if isinstance(one, Ragged)},
        ids=panel.ids,
        missing_drivers=panel.missing_drivers,
        timeline=replace(panel.timeline, origins=np.full_like(origins, origins.min())),
    )
    aligned.description = panel.description
    return aligned
