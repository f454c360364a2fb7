"""Files beside the main table: the times of immigrants or of a driver, and immigrants' counts."""

from dataclasses import dataclass, replace

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import LHPP, MultiImpulse
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.clock import Clock
from torch_mbpp.io.tables.counts import Axis, read_counts
from torch_mbpp.io.tables.loading import load_table
from torch_mbpp.io.tables.roles import find_ids, id_columns, read_ids, time_columns
from torch_mbpp.io.tables.row_times import dated_rows
from torch_mbpp.io.tables.table import Table, plural
from torch_mbpp.io.tables.times import read_times


@dataclass(frozen=True)
class Events:
    """Events in any order, with the table that they came from."""

    table: Table
    series: np.ndarray
    ticks: np.ndarray

    def where(self, keep: np.ndarray) -> "Events":
        return Events(self.table, self.series[keep], self.ticks[keep])

    def model_times(self, axis: Axis) -> Ragged:
        order = np.lexsort((self.ticks, self.series))
        times = (self.ticks - axis.origins[self.series])[order] / axis.scale
        return Ragged.from_lengths(times, np.bincount(self.series, minlength=len(axis.ids)))


def read_side_times(path: str, options: TableOptions, ids: list[str], id_names: list[str], clock: Clock) -> Events:
    """A file of event times. Without the id columns, its events belong to every series."""
    return side_times(*load_side_table(path, clock.alike(options), id_names, events=True), ids, clock)


def side_times(table: Table, own: TableOptions, ids: list[str], clock: Clock) -> Events:
    columns = id_columns(table, own) if own.id else []
    time = time_columns(table, own, columns)
    ticks = clock.ticks(read_times(table, time, own), table, time[0])
    if not columns:
        _check_size(table, len(ticks) * len(ids))
        return Events(table, np.repeat(np.arange(len(ids)), len(ticks)), np.tile(ticks, len(ids)))
    codes, names = read_ids(table, columns)
    series = find_ids(names, ids)[codes]
    unknown = series < 0
    if unknown.all():
        table.fail(0, columns[0], "names no series of the data, and nor does any other row. Use the same ids in both.")
    if unknown.any():
        example = names[codes[unknown.argmax()]]
        table.warn(
            f"{plural(int(unknown.sum()), 'event')} left out, of series that the data lack, such as {example!r}."
        )
    return Events(table, series, ticks).where(~unknown)


def as_impulses(events: Events, axis: Axis, counted: bool) -> MultiImpulse:
    early = events.ticks < axis.origins[events.series]
    if early.any():
        events.table.warn(f"{plural(int(early.sum()), 'event')} before the origin left out. --origin sets it.")
    times = events.where(~early).model_times(axis)
    width = max(int(times.lengths.max()), 1)
    _check_size(events.table, len(times) * width)
    padded = times.pad(np.arange(len(times)), width)
    if counted and axis.clock.dates:
        # The model's intervals are (a, b], but midnight belongs to the day that it starts.
        padded = np.where(padded > 0, np.nextafter(padded, np.inf), padded)
    return MultiImpulse(np.nan_to_num(padded), (~np.isnan(padded)).astype(np.float64))


@dataclass(frozen=True)
class SideCounts:
    """Counts on intervals of their own, a row per series of the main table. Edges are in ticks."""

    table: Table
    edges: Ragged
    counts: Ragged

    @property
    def starts(self) -> np.ndarray:
        return self.edges.values[self.edges.offsets[:-1]]

    @property
    def stops(self) -> np.ndarray:
        return self.edges.values[self.edges.offsets[:-1] + self.counts.lengths]

    def as_steps(self, axis: Axis) -> LHPP:
        if (self.starts < axis.origins).any():
            start = axis.clock.show(self.starts)
            raise InputError(f"{self.table.name} starts at {start}, before --origin. Leave out --origin or those rows.")
        times = (self.edges.values - np.repeat(axis.origins, self.edges.lengths)) / axis.scale
        return padded_steps(self.table, Ragged(times, self.edges.offsets), self.counts)


def read_side_counts(path: str, options: TableOptions, ids: list[str], id_names: list[str], clock: Clock) -> SideCounts:
    table, own = load_side_table(path, clock.alike(options), id_names, events=False)
    read = read_counts(table, replace(own, interval=options.immigrant_interval, stamp=options.stamp), clock)
    rows = find_ids(ids, read.axis.ids) if own.id else np.zeros(len(ids), dtype=np.int64)
    if (rows < 0).any():
        raise InputError(f"{table.name} has no counts for series {ids[int(rows.argmin())]!r}. Add them.")
    remedy = "Fill it in, with 0 if there were none."
    problem = f"{table.name}: --immigrant-counts needs every count"
    read.counts.refuse(np.isnan(read.counts.values), problem, remedy, read.axis.ids)
    ticks = read.edges.values * read.axis.scale + np.repeat(read.axis.origins, read.edges.lengths)
    return SideCounts(table, Ragged(ticks, read.edges.offsets).take(rows), read.counts.take(rows))


def padded_steps(table: Table, edges: Ragged, counts: Ragged) -> LHPP:
    """Shorter series go on with empty intervals."""
    rows, width = np.arange(len(counts)), int(counts.lengths.max())
    _check_size(table, len(rows) * width)
    beyond = np.arange(width + 1) - counts.lengths[:, None]
    stops = edges.values[edges.offsets[:-1] + counts.lengths][:, None]
    cuts = np.where(beyond > 0, stops * (1 + beyond / counts.lengths[:, None]), edges.pad(rows, width + 1))
    return LHPP(cuts, counts.pad(rows, width, 0.0))


def load_side_table(
    path: str, options: TableOptions, id_names: list[str] | None, events: bool
) -> tuple[Table, TableOptions]:
    """Only the options on how values are spelt carry over; a side file's layout is its own.

    With ``id_names`` of ``None`` the cells are only loaded.
    """
    own = TableOptions(
        events=events,
        unit=options.unit,
        date_order=options.date_order,
        timezone=options.timezone,
        decimal=options.decimal,
        encoding=options.encoding,
        undated=options.undated,
        weeks=options.weeks,
        date_numbers=options.date_numbers,
        streams=[*options.streams, "stream"] if options.streams else [],
    )
    table = load_table(path, own)
    if id_names is None:
        return table, own
    if id_names and all(table.matches(name) for name in id_names):
        own = replace(own, id=id_names)
    elif id_names and (strays := [name for name in id_names if table.matches(name)] or id_columns(table, own)):
        raise InputError(f"{table.name} has {len(strays)} id column(s), but not the data's: {id_names}. Rename them.")
    if options.time and not options.no_header and all(table.matches(name) for name in options.time):
        own = replace(own, time=options.time)
    try:
        time = time_columns(table, own, id_columns(table, own))
    except InputError:
        raise InputError(f"{table.name}: which of {table.listing()} holds the time? Call that one 'time'.") from None
    dated = dated_rows(table, time, own)
    if skipped := len(table.rows) - len(dated.rows):
        table.warn(f"{plural(skipped, 'row')} without a time skipped.")
    return dated, own


def _check_size(table: Table, size: int) -> None:
    if size > limits.MAX_EVENTS:
        raise InputError(f"{table.name} needs room for {size:,} events, over the limit of {limits.MAX_EVENTS:,}.")
