"""Tables with a count per interval."""

from dataclasses import dataclass, replace

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.storage import POPULATION
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables import totals
from torch_mbpp.io.tables.clock import Clock, Span
from torch_mbpp.io.tables.count_rows import in_order, long_form, row_numbers, summed
from torch_mbpp.io.tables.coverage import warn_if_gathered
from torch_mbpp.io.tables.earlier import past_of
from torch_mbpp.io.tables.intervals import Intervals, allocate, even_ends, lay_out, positions_within, steps_between
from torch_mbpp.io.tables.numbers import read_flags, read_numbers
from torch_mbpp.io.tables.roles import read_ids
from torch_mbpp.io.tables.row_times import dated_rows, read_row_times
from torch_mbpp.io.tables.spacing import Rows
from torch_mbpp.io.tables.table import Table, plural
from torch_mbpp.io.tables.times import DAY


@dataclass(frozen=True)
class Axis:
    """The series of a table and their time scale, to which side files are aligned."""

    ids: list[str]
    id_names: list[str]
    clock: Clock
    origins: np.ndarray
    scale: float
    timeline: Timeline


@dataclass(frozen=True)
class CountSeries:
    axis: Axis
    counts: Ragged
    edges: Ragged
    drivers: dict[str, Ragged]
    immigrants: Ragged | None
    covariates: dict[str, Ragged]
    past: Ragged | None = None
    past_immigrants: Ragged | None = None


def read_counts(table: Table, options: TableOptions, clock: Clock | None = None) -> CountSeries:
    table, ids, time, count = long_form(table, options)
    drivers = [table.find(name, "--exogenous") for name in options.exogenous]
    immigrants = None if options.immigrants is None else table.find(options.immigrants, "--immigrants")
    named = {name: table.find(name, "--covariates") for name in options.covariates}
    named |= {} if options.population is None else {POPULATION: table.find(options.population, "--population")}
    added = [table.find(name, "--add-counts") for name in options.add_counts]
    measured = [count, *([] if immigrants is None else [immigrants]), *drivers]
    if twice := [column for column in measured + added if [*ids, *time, *measured, *added].count(column) > 1]:
        raise InputError(f"{table.name}: the column {table.names[twice[0]]!r} is given two roles. Give it one.")
    if table.headers is None:
        roles = {"drivers": drivers, "immigrants": measured[1 : len(measured) - len(drivers)]}
        table.notes += [f"{role} in {table.listing(columns)}" for role, columns in roles.items() if columns]

    table = dated_rows(table, time, options)
    series, names = read_ids(table, ids)
    times = read_row_times(table, time, series, options) if time else row_numbers(series)
    clock = clock or Clock.of(times, whole_days=not np.ptp(times.wall % DAY))
    column = time[0] if time else count
    values = {count: summed(table, [count, *added], options)}
    values |= {column: read_numbers(table, column, options) for column in measured[1:]}
    if options.reported is not None:
        unreported = ~read_flags(table, table.find(options.reported, "--reported"), "--reported")
        for observed in set(measured) - set(drivers):
            values[observed][unreported] = np.nan
    ticks = clock.ticks(times, table, column)
    signed = {name: read_numbers(table, column, options) for name, column in named.items()}
    table.notes += [f"covariates in {table.listing(list(named.values()))}"] if named else []
    rows, values = in_order(Rows(table, column, clock, series, ticks, np.arange(len(series))), values, options)
    grid = lay_out(rows, options, *(clock.bound(table, series, options, which) for which in ("origin", "end")))
    if options.absent_rows == "zero" and options.end is None and time:
        grid = _to_last_count(rows, grid, values[count])

    by_row = {column: _counted(rows, grid, column, values[column], column in drivers, options) for column in measured}
    placed = {column: _placed(rows, grid, values[column], by_row[column], options) for column in measured}
    counts, known = placed.pop(count)
    warn_if_gathered(table, grid.series, counts, options)
    inputs = {}
    for column, (own, own_known) in placed.items():
        gathers = options.cumulative_exogenous if column in drivers else options.cumulative or options.accumulated
        inputs[column] = totals.spread(grid.series, own, own_known) if gathers else own

    # A count that covers a gap before it makes one wide interval, over which the other columns are added up.
    run = totals.runs(grid.series, known) if options.cumulative or options.accumulated else np.arange(len(known))
    closing = np.flatnonzero(np.diff(run, append=-1))
    if len(closing) < len(run):
        table.notes.append(f"{plural(len(run) - len(closing), 'interval')} without a count joined to the next")
    counts, known, series = counts[closing], known[closing], grid.series[closing]
    inputs = {column: np.bincount(run, own) for column, own in inputs.items()}
    if options.count_includes_immigrants and immigrants is not None:
        counts = _offspring(rows, grid.row[closing], immigrants, counts, inputs[immigrants], options)

    lengths = np.bincount(series)
    # A covariate is a level, so a wide interval takes the mean of its parts.
    levels = {name: np.where(grid.row < 0, np.nan, own[rows.index][grid.row]) for name, own in signed.items()}
    with np.errstate(invalid="ignore"):
        levels = {
            name: np.bincount(run, np.nan_to_num(x)) / np.bincount(run, ~np.isnan(x)) for name, x in levels.items()
        }
    side = {column: Ragged.from_lengths(own, lengths) for column, own in inputs.items()}
    edges = as_edges(grid.ends[closing], lengths, grid.width if len(closing) < len(run) else None)
    return CountSeries(
        Axis(names, [table.names[column] for column in ids], clock, grid.origins, grid.scale, grid.timeline),
        _without_future(table, series, counts, known),
        edges,
        {name: side[column] for name, column in zip(options.exogenous, drivers, strict=True)},
        None if immigrants is None else side[immigrants],
        {name: Ragged.from_lengths(own, lengths) for name, own in levels.items()},
        *past_of(rows, grid, [by_row[column] for column in measured if column not in drivers], edges, options),
    )


def as_edges(ends: np.ndarray, lengths: np.ndarray, next_width: float | None = None) -> Ragged:
    """Edges from the intervals' ends. ``next_width`` adds one more, to set the width of a forecast's intervals."""
    if next_width is not None:
        stops = np.cumsum(lengths)
        ends, lengths = np.insert(ends, stops, ends[stops - 1] + next_width), lengths + 1
    return Ragged.from_lengths(np.insert(ends, np.cumsum(lengths) - lengths, 0.0), lengths + 1)


def _to_last_count(rows: Rows, grid: Intervals, counts: np.ndarray) -> Intervals:
    """Where a zero has no row, a series goes on to the table's last count, though its own rows stop earlier."""
    span = Span(months=grid.timeline.months) if grid.timeline.months else Span((grid.width or 0) * grid.scale)
    counted = (grid.row >= 0) & ~np.isnan(counts[grid.row])
    if not (span.months or span.ticks) or not counted.any():
        return grid
    if np.ptp(grid.origins):
        rows.table.notes.append("each series starts at its own first row, unless --origin gives all one start")
    last = (grid.origins[grid.series] + grid.ends * grid.scale)[counted].max()
    last = np.full(len(grid.origins), np.rint(last) if rows.clock.dates else last)
    own = np.bincount(grid.series)
    lengths = np.maximum(own, np.floor(steps_between(grid.origins, last, span)))
    if (lengths == own).all():
        return grid
    rows.table.notes.append(f"{int((lengths > own).sum()):,} series continued to the table's last count")
    series = allocate(rows.table, lengths, np.bincount(rows.series))
    row = np.full(len(series), -1)
    row[positions_within(series) < own[series]] = grid.row
    return replace(grid, series=series, row=row, ends=even_ends(series, grid.origins, span, grid.scale))


def _counted(
    rows: Rows, grid: Intervals, column: int, values: np.ndarray, driver: bool, options: TableOptions
) -> np.ndarray:
    """A column's count in each row."""
    cumulative = options.cumulative_exogenous if driver else options.cumulative
    counts = totals.as_counts(rows, column, values, cumulative, options)
    if cumulative:
        totals.warn_if_started_earlier(rows, counts, grid.row[np.flatnonzero(np.diff(grid.series, prepend=-1))])
    else:
        totals.warn_if_cumulative(rows, column, values, "--cumulative-exogenous" if driver else "--cumulative")
    return counts


def _placed(
    rows: Rows, grid: Intervals, values: np.ndarray, counts: np.ndarray, options: TableOptions
) -> tuple[np.ndarray, np.ndarray]:
    """A column's count in each interval, and whether the table gives a value there."""
    absent, zero = grid.row < 0, options.absent_rows == "zero"
    note = f"{plural(int(absent.sum()), 'interval')} without a row, taken as {options.absent_rows}"
    if absent.any() and note not in rows.table.notes:
        rows.table.notes.append(note)
    known = np.where(absent, zero, ~np.isnan(values[grid.row]))
    return np.where(absent, 0.0 if zero else np.nan, counts[grid.row]), known


def _offspring(
    rows: Rows, row: np.ndarray, column: int, counts: np.ndarray, immigrants: np.ndarray, options: TableOptions
) -> np.ndarray:
    # Immigrants that were spread over a gap and added up again carry rounding.
    offspring = np.where(np.isclose(counts, immigrants, rtol=1e-12, atol=0), 0.0, counts - immigrants)
    over = offspring < 0
    rows.table.notes.append("immigrants subtracted from the counts")
    if not over.any():
        return offspring
    if options.corrections not in ("missing", "zero"):
        problem = "gives more immigrants than the count that includes them. Give --corrections missing or zero."
        rows.table.fail(rows.index[row[over.argmax()]], column, problem)
    rows.table.notes.append(f"{plural(int(over.sum()), 'count')} below the immigrants made {options.corrections}")
    return np.where(over, np.nan if options.corrections == "missing" else 0.0, offspring)


def _without_future(table: Table, series: np.ndarray, counts: np.ndarray, known: np.ndarray) -> Ragged:
    """The counts up to each series' last. Rows after it only give a forecast its drivers and edges."""
    positions, lengths = positions_within(series), np.bincount(series)
    lengths[series[known]] = positions[known] + 1
    past = positions < lengths[series]
    missing = int(np.isnan(counts[past]).sum())
    table.notes.append(plural(missing, "missing count") if missing else "no gaps")
    if not past.all():
        table.notes.append(f"{plural(int((~past).sum()), 'interval')} after the last count kept for forecasts")
    return Ragged.from_lengths(counts[past], lengths)
