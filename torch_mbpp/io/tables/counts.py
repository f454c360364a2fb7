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
from torch_mbpp.io.tables.coverage import warn_if_gathered
from torch_mbpp.io.tables.earlier import earlier_counts
from torch_mbpp.io.tables.intervals import Intervals, allocate, even_ends, lay_out, positions_within, steps_between
from torch_mbpp.io.tables.numbers import read_flags, read_numbers
from torch_mbpp.io.tables.roles import count_column, id_columns, read_ids, time_columns
from torch_mbpp.io.tables.row_times import dated_rows, read_row_times
from torch_mbpp.io.tables.spacing import Rows
from torch_mbpp.io.tables.summary_rows import without_summaries
from torch_mbpp.io.tables.table import Table, plural
from torch_mbpp.io.tables.times import DAY, Times
from torch_mbpp.io.tables.wide import is_wide, make_long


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
    table, ids, time, count = _long_form(table, options)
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
    times = read_row_times(table, time, series, options) if time else _row_numbers(series)
    clock = clock or Clock.of(times, whole_days=not np.ptp(times.wall % DAY))
    column = time[0] if time else count
    values = {count: _summed(table, [count, *added], options)}
    values |= {column: read_numbers(table, column, options) for column in measured[1:]}
    if options.reported is not None:
        unreported = ~read_flags(table, table.find(options.reported, "--reported"), "--reported")
        for observed in set(measured) - set(drivers):
            values[observed][unreported] = np.nan
    ticks = clock.ticks(times, table, column)
    signed = {name: read_numbers(table, column, options) for name, column in named.items()}
    table.notes += [f"covariates in {table.listing(list(named.values()))}"] if named else []
    rows, values = _in_order(Rows(table, column, clock, series, ticks, np.arange(len(series))), values, options)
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
        *_past(rows, grid, [by_row[column] for column in measured if column not in drivers], edges, options),
    )


def _past(rows: Rows, grid: Intervals, columns: list[np.ndarray], edges: Ragged, options: TableOptions) -> list[Ragged]:
    """The counts before the origin, and the immigrants if there are any; nothing if no series has such counts."""
    # A file of immigrants' times is cut at the origin, and counts without their immigrants would mislead.
    if grid.spans is None or options.immigrant_times is not None:
        return []
    if options.count_includes_immigrants and len(columns) > 1:
        columns = [(columns[0] - columns[1]).clip(0), columns[1]]
    if options.cumulative:
        # A first total may have gathered over any time.
        firsts = [np.flatnonzero(~np.isnan(own)) for own in columns]
        firsts = [seen[np.diff(rows.series[seen], prepend=-1) > 0] for seen in firsts]
        columns = [np.where(np.isin(np.arange(len(x)), at), np.nan, x) for x, at in zip(columns, firsts, strict=True)]
    rules = options.cumulative or options.accumulated, options.absent_rows == "zero"
    widths = edges.values[edges.offsets[:-1] + 1]
    past = [earlier_counts(rows.series, grid.spans, counts, widths, *rules) for counts in columns]
    if not len(past[0].values):
        return []
    rows.table.notes.append("rows before the origin kept as a past for --mid-stream")
    return past


def as_edges(ends: np.ndarray, lengths: np.ndarray, next_width: float | None = None) -> Ragged:
    """Edges from the intervals' ends. ``next_width`` adds one more, to set the width of a forecast's intervals."""
    if next_width is not None:
        stops = np.cumsum(lengths)
        ends, lengths = np.insert(ends, stops, ends[stops - 1] + next_width), lengths + 1
    return Ragged.from_lengths(np.insert(ends, np.cumsum(lengths) - lengths, 0.0), lengths + 1)


def _long_form(table: Table, options: TableOptions) -> tuple[Table, list[int], list[int], int]:
    """The table with a row per count, and its id, time and count columns."""
    if is_wide(table, options):
        if options.add_counts:
            raise InputError(f"{table.name} is wide, so its cells are all counts. Leave out --add-counts.")
        table, ids, time = make_long(table, options)
        table.notes.insert(0, f"wide table of {'running totals' if options.cumulative else 'counts'}")
        count = len(table.names) - 1
    else:
        ids = id_columns(table, options)
        time = time_columns(table, options, ids)
        count = count_column(table, options, ids + time)
        table.notes.insert(0, "long table")
        table.notes.append(f"{'running totals' if options.cumulative else 'counts'} in {table.names[count]!r}")
        table.notes.append(f"times in {table.listing(time)}" if time else "no time column, so rows are taken in order")
    if ids:
        table.notes.append(f"ids in {table.listing(ids)}")
    return without_summaries(table, time, ids), ids, time, count


def _summed(table: Table, columns: list[int], options: TableOptions) -> np.ndarray:
    """The counts of one column or several. A sum is missing if any of its parts is."""
    parts = [read_numbers(table, column, options) for column in columns]
    for column, part in zip(columns, parts, strict=True):
        totals.warn_if_not_counts(table, column, part)
    if len(parts) == 1:
        return parts[0]
    table.notes.append(f"{table.listing(columns[1:])} added to the counts")
    gaps = np.isnan(parts)
    if partial := int((gaps.any(0) & ~gaps.all(0)).sum()):
        table.warn(
            f"in {plural(partial, 'row')} only some of {table.listing(columns)} have a value, so the sum is missing. "
            "If an empty cell means none, write 0."
        )
    return np.sum(parts, axis=0)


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


def _row_numbers(series: np.ndarray) -> Times:
    order = np.argsort(series, kind="stable")
    numbers = np.empty(len(series))
    numbers[order] = positions_within(series[order]) + 1
    return Times(numbers, False)


def _in_order(rows: Rows, values: dict[int, np.ndarray], options: TableOptions) -> tuple[Rows, dict[int, np.ndarray]]:
    """Sort the rows, and leave one for each series and time."""
    table, moves = rows.table, np.diff(rows.series)
    ordered = ((moves > 0) | ((moves == 0) & (np.diff(rows.ticks) >= 0))).all()
    order = rows.index if ordered else np.lexsort((rows.ticks, rows.series))
    fresh = np.append(True, (np.diff(rows.series[order]) != 0) | (np.diff(rows.ticks[order]) != 0))
    if not fresh.all():
        if options.duplicates == "error":
            at = int(fresh.argmin())
            table.fail(
                order[at],
                rows.column,
                f"repeats the time of row {table.rows[order[at - 1]]}. If the rows are different series, give --id; "
                "otherwise --duplicates sum, first or last.",
            )
        outcome = "added up" if options.duplicates == "sum" else f"dropped for the {options.duplicates}"
        table.notes.append(f"{plural(int((~fresh).sum()), 'duplicate row')} {outcome}")
    kept = order[np.roll(fresh, -1) if options.duplicates == "last" else fresh]
    if options.duplicates == "sum":
        values = {column: np.add.reduceat(own[order], np.flatnonzero(fresh)) for column, own in values.items()}
    else:
        values = {column: own[kept] for column, own in values.items()}
    return Rows(table, rows.column, rows.clock, rows.series[kept], rows.ticks[kept], kept), values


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
