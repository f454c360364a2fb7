"""Tables whose rows are versions of a count, with when each was published."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.versions import Versions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.clock import Clock
from torch_mbpp.io.tables.counts import CountSeries, read_counts
from torch_mbpp.io.tables.numbers import read_numbers
from torch_mbpp.io.tables.roles import count_column, id_columns, read_ids, time_columns
from torch_mbpp.io.tables.row_times import dated_rows, read_row_times
from torch_mbpp.io.tables.summary_rows import without_summaries
from torch_mbpp.io.tables.table import Table, plural
from torch_mbpp.io.tables.times import DAY, as_dates, read_times

_UNVERSIONED = ("wide", "cumulative", "accumulated", "count_includes_immigrants", "reported", "duplicates")
_KEY = "(version key)"
_JUST_AFTER = 1e-6


def read_versions(table: Table, options: TableOptions) -> tuple[CountSeries, Versions]:
    """The latest version of each count that was published by ``end``, and all those versions."""
    assert options.as_of is not None
    for name in (name for name in _UNVERSIONED if getattr(options, name) != getattr(TableOptions(), name)):
        flag = name.replace("_", "-")
        raise InputError(f"--as-of needs a row for each version of one interval's own count. Leave out --{flag}.")
    column, ids = table.find(options.as_of, "--as-of"), id_columns(table, options)
    if not (time := time_columns(table, options, ids)) or column in time:
        raise InputError("--as-of needs another column with the time that each count is of. Give --time.")
    count = count_column(table, options, ids + time)
    table = dated_rows(without_summaries(table, time, ids), time, options)
    series = read_ids(table, ids)[0]
    times = read_row_times(table, time, series, options)
    clock = Clock.of(times, whole_days=not np.ptp(times.wall % DAY))
    ticks = clock.ticks(times, table, time[0])
    published, by_day = _published(table, column, clock, options)

    order = _in_order(table, column, series, ticks, published, clock.bound(table, series, options, "end"))
    is_latest = np.append((np.diff(series[order]) != 0) | (np.diff(ticks[order]) != 0), True)
    key, latest = np.cumsum(is_latest) - is_latest, order[is_latest]
    _warn_of_revised_inputs(table, options, order, latest[key])
    read, keys = _read_latest(table, options, latest, [table.names[one] for one in (count, *time)])

    counts, added = read.counts, [table.find(name, "--add-counts") for name in options.add_counts]
    values = np.sum([read_numbers(table, one, options) for one in (count, *added)], axis=0)
    owner, interval = np.nonzero(~np.isnan(keys))
    kept, owner, interval = _matched(key, keys[owner, interval].astype(np.int64), owner, interval)
    starts, when = _in_intervals(read, published[order], by_day)
    versions = Versions(
        series=owner,
        interval=interval,
        value=values[order][kept],
        published=when[kept],
        replaced=np.where(is_latest, np.inf, np.roll(when, -1))[kept],
        starts=starts,
        lengths=counts.lengths,
        rows=np.arange(len(counts)),
        absent=0.0 if options.absent_rows == "zero" else np.nan,
    )
    revisions = plural(len(order) - len(latest), "revision")
    table.notes.append(f"versions by {table.names[column]!r}, with {revisions}")
    return read, versions


def _published(table: Table, column: int, clock: Clock, options: TableOptions) -> tuple[np.ndarray, bool]:
    """In ticks, and whether they are days. What is dated by a day is known only by its end."""
    times = read_times(table, [column], clock.alike(options))
    ticks = clock.ticks(times, table, column)
    by_day = bool(times.dates and not (times.wall % DAY).any())
    return ticks + DAY * by_day, by_day


def _in_order(
    table: Table, column: int, series: np.ndarray, ticks: np.ndarray, published: np.ndarray, ends: np.ndarray | None
) -> np.ndarray:
    """The rows that were published in time, by series, time and version."""
    order = np.lexsort((published, ticks, series))
    repeats = np.zeros(len(order), dtype=bool)
    repeats[order[1:]] = ~np.diff([series[order], ticks[order], published[order]]).any(0)
    table.refuse(repeats, column, "repeats a version of the same count. If the rows are different series, give --id.")
    if ends is None:
        return order
    late = published > ends[series]
    if late.all():
        raise InputError(f"{table.name} has no row that was published by --end. Choose a later one.")
    if late.any():
        table.notes.append(f"{plural(int(late.sum()), 'row')} published after the end left out")
    if unborn := len(np.setdiff1d(series, series[~late])):
        table.warn(f"{unborn:,} series had no row published by --end, and are left out.")
    return order[~late[order]]


def _warn_of_revised_inputs(table: Table, options: TableOptions, rows: np.ndarray, latest: np.ndarray) -> None:
    for name in filter(None, (*options.exogenous, options.immigrants, *options.covariates, options.population)):
        for column in table.matches(name):
            codes = table.distinct(column)[0]
            if (codes[rows] != codes[latest]).any():
                table.warn(f"{name!r} is revised too, but only its latest version is used, even under --train.")


def _read_latest(
    table: Table, options: TableOptions, latest: np.ndarray, names: list[str]
) -> tuple[CountSeries, np.ndarray]:
    """The ordinary reader on those rows; and which of them fills each interval, ``(series, intervals)``."""
    order = np.argsort(latest)
    columns = [column.iloc[latest[order]].reset_index(drop=True) for column in table.columns]
    # Each row's number rides along as a covariate, so that it lands wherever its count does.
    part = replace(
        table, names=[*table.names, _KEY], columns=[*columns, pd.Series(order)], rows=table.rows[latest[order]]
    )
    read = read_counts(part, replace(options, count=names[0], time=names[1:], covariates=[*options.covariates, _KEY]))
    table.notes[:] = [note for note in table.notes if note != f"covariates in {_KEY!r}"]
    table.notes[:] = [note.replace(f", {_KEY!r}", "").replace(f"{_KEY!r}, ", "") for note in table.notes]
    keys = read.covariates.pop(_KEY)
    return read, keys.pad(np.arange(len(keys)), int(keys.lengths.max()))


def _matched(key: np.ndarray, placed: np.ndarray, owner: np.ndarray, interval: np.ndarray) -> tuple[np.ndarray, ...]:
    """The versions whose count has an interval, with their series and intervals, sorted by those."""
    place = np.full(key[-1] + 1, -1)
    place[placed] = np.arange(len(placed))
    kept = np.flatnonzero(place[key] >= 0)
    if not len(kept):
        raise InputError("No count lies between --origin and --end. Check them.")
    kept = kept[np.argsort(place[key[kept]], kind="stable")]
    return kept, owner[place[key[kept]]], interval[place[key[kept]]]


def _in_intervals(read: CountSeries, published: np.ndarray, by_day: bool) -> tuple[np.ndarray, np.ndarray]:
    """The series' starts and the times of publication, in intervals since the earliest start."""
    axis, edges = read.axis, read.edges
    ticks = np.concatenate([axis.origins, published])
    if axis.timeline.months:
        dates = as_dates(ticks)
        month = dates.astype("datetime64[M]")
        within = (dates - month) / ((month + 1).astype(dates.dtype) - month)
        times = (month.astype(np.int64) + within) / axis.timeline.months
    else:
        widths = np.delete(np.diff(edges.values), edges.offsets[1:-1] - 1)
        if not np.allclose(widths, widths[0], rtol=1e-6):
            raise InputError("--as-of compares counts of the same age, so the intervals must be equally long.")
        times = (ticks - axis.origins.min()) / (widths[0] * axis.scale)
    starts, when = np.split(times - times[: len(axis.origins)].min(), [len(axis.origins)])
    if by_day or axis.timeline.stamp == "end":
        return starts, when
    # A moment on an edge lies in the interval that it starts. A number names the whole of that, as a date does its day.
    return starts, when + (_JUST_AFTER if axis.clock.dates else 1)
