"""From a table as it comes to one row for each series and time, in order."""

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables import totals
from torch_mbpp.io.tables.intervals import positions_within
from torch_mbpp.io.tables.numbers import read_numbers
from torch_mbpp.io.tables.roles import count_column, id_columns, time_columns
from torch_mbpp.io.tables.spacing import Rows
from torch_mbpp.io.tables.summary_rows import without_summaries
from torch_mbpp.io.tables.table import Table, plural
from torch_mbpp.io.tables.times import Times
from torch_mbpp.io.tables.wide import is_wide, make_long


def long_form(table: Table, options: TableOptions) -> tuple[Table, list[int], list[int], int]:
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


def summed(table: Table, columns: list[int], options: TableOptions) -> np.ndarray:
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


def row_numbers(series: np.ndarray) -> Times:
    order = np.argsort(series, kind="stable")
    numbers = np.empty(len(series))
    numbers[order] = positions_within(series[order]) + 1
    return Times(numbers, False)


def in_order(rows: Rows, values: dict[int, np.ndarray], options: TableOptions) -> tuple[Rows, dict[int, np.ndarray]]:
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
