"""The times of a table's rows, with what only the series around a row can tell about it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.io.tables.clock import read_span
from torch_mbpp.io.tables.numbers import is_missing
from torch_mbpp.io.tables.periods import named_part
from torch_mbpp.io.tables.table import Table, holds, normalised, plural
from torch_mbpp.io.tables.times import DAY, SECOND, Times, read_times

_HOUR = 3600 * SECOND
_PER_YEAR = {"week": 53, "month": 12, "quarter": 4}


def dated_rows(table: Table, time: list[int], options: TableOptions) -> Table:
    """The table without its rows that have no time, if they may be skipped."""
    undated = np.zeros(len(table.rows), dtype=bool)
    for column in time:
        blank = table.columns[column].isna().to_numpy()
        if table.columns[column].dtype.kind not in "iufM":
            codes, texts = table.distinct(column)
            blank = is_missing(normalised(texts))[codes]
        undated |= blank
        if undated.all():
            table.fail(0, column, "is missing, and no row has a time. Give --time another column.")
        if options.undated == "error":
            remedy = f"Fill it in, or give --undated skip to leave out {plural(int(blank.sum()), 'such row')}."
            table.refuse(blank, column, f"is missing, but every row needs a time. {remedy}")
    if not undated.any():
        return table
    table.notes.append(f"{plural(int(undated.sum()), 'row')} without a time skipped")
    columns = [column[~undated].reset_index(drop=True) for column in table.columns]
    headers = None if table.headers is None else table.headers[~undated]
    return replace(table, columns=columns, rows=table.rows[~undated], headers=headers)


def read_row_times(table: Table, time: list[int], series: np.ndarray, options: TableOptions) -> Times:
    times = read_times(table, time, options)
    if not times.dates:
        return _through_new_year(table, time[0], series, times, options)
    return times if options.events else _by_day(table, series, times, options)


def _through_new_year(table: Table, column: int, series: np.ndarray, times: Times, options: TableOptions) -> Times:
    """Week or month numbers that start again each year, which sorting would shuffle."""
    values, name = times.wall, table.names[column]
    part = named_part(name) or ("week" if values.max() >= 52 and not options.events else "")
    if options.date_numbers == "plain" or values.min() < 1 or values.max() > _PER_YEAR.get(part, 0):
        return times
    if (values % 1).any():
        return times
    for year in range(len(table.names)) if named_part(name) else ():
        if named_part(table.names[year]) == "year" and _restarts(table, year, series, values):
            table.notes.append(f"{name!r} starts again each year, so {table.names[year]!r} is read with it")
            return read_times(table, [year, column], options)
    return _counted_on(table, column, series, times, part, options)


def _restarts(table: Table, year: int, series: np.ndarray, values: np.ndarray) -> bool:
    codes, texts = table.distinct(year)
    if not holds(texts, r"\d{4}").all():
        return False
    spans = pd.Series(values).groupby([series, texts.astype(int).to_numpy()[codes]]).agg(["min", "max"])
    return bool((spans["min"] < spans["max"].groupby(level=0).shift()).any())


def _counted_on(table: Table, column: int, series: np.ndarray, times: Times, part: str, options: TableOptions) -> Times:
    """Without a year, the order of the rows shows where a new one starts, be the oldest row first or last."""
    period, order = _PER_YEAR[part], np.argsort(series, kind="stable")
    for rows in (order, order[::-1]):
        values, own = times.wall[rows], series[rows]
        steps = np.where(np.diff(own) == 0, np.diff(values), 0)
        if (steps < 0).any() and (steps > 0).any() and (steps % period <= period / 3).all():
            break
    else:
        return times
    if (
        not options.events
        and pd.Series(own * 100 + values)[np.append(True, (steps != 0) | (np.diff(own) != 0))].duplicated().any()
    ):
        doubt = f"starts the {part}s again. For a new year, give --time a year's column too; for a new series, --id."
        if options.duplicates == "error":
            table.fail(rows[(steps < 0).argmax() + 1], column, doubt)
        table.warn(f"{table.names[column]!r} {doubt}")
        return times
    years = np.where(steps < 0, np.maximum(values[:-1], 52 if part == "week" else period), 0)
    counted = np.empty(len(rows))
    counted[rows] = values + pd.Series(np.append(0, years)).groupby(own).cumsum().to_numpy()
    table.warn(
        f"{table.names[column]!r} starts again at New Year, so later {part}s are counted on to {counted.max():.0f}. "
        "For dates, give --time a year's column too; to sort the numbers as they are, --date-numbers plain."
    )
    return Times(counted, False)


def _by_day(table: Table, series: np.ndarray, times: Times, options: TableOptions) -> Times:
    """Rows that stand for days, though their hour varies: a bulletin's, or where a clock change skips midnight."""
    hours = times.wall % DAY
    if options.interval == "irregular" or not np.ptp(hours) or (times.utc is not None and np.ptp(times.utc % DAY) == 0):
        return times
    span = None if options.interval is None else read_span(options.interval, "--interval", True, options.unit)
    if span is not None and span.ticks % DAY:
        return times
    order = np.lexsort((times.wall, series))
    within = np.diff(series[order]) == 0
    steps, days = np.diff(times.wall[order])[within], np.diff((times.wall - hours)[order])[within]
    if ((days == 0) & (steps > 0)).any() and (span is None or options.duplicates == "error"):
        return times
    late_midnights = times.utc is not None and np.isin(hours, (0, _HOUR)).all()
    if not len(steps) or not (steps % DAY).any():
        return times
    if span is None and not late_midnights and (steps == days).mean() < 0.7:
        return times
    table.notes.append("the time of day varies, so only the dates are used")
    if np.ptp(hours) > DAY / 2 and (days > 0).all():
        table.warn("the time of day varies by over 12 hours. If each row runs up to the next: --interval irregular.")
    return replace(times, wall=times.wall - hours)
