"""Wide tables, with a column per date or per series, made long."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.header import is_value
from torch_mbpp.io.tables.roles import id_columns, time_columns
from torch_mbpp.io.tables.table import Table
from torch_mbpp.io.tables.times import looks_like_date


def is_wide(table: Table, options: TableOptions) -> bool:
    if options.wide or options.time or options.count or options.no_header or len(table.names) < 3:
        return options.wide
    return sum(map(looks_like_date, table.names[-4:])) >= 3


def make_long(table: Table, options: TableOptions) -> tuple[Table, list[int], list[int]]:
    """The long table, whose last column holds the counts, with its id columns and its time columns."""
    for flag in ("count", "exogenous", "immigrants", "reported"):
        if getattr(options, flag):
            raise InputError(f"{table.name} is wide, so its cells are all counts. Leave out --{flag}, or make it long.")
    stamps = [] if options.time else _time_headers(table)
    if stamps:
        others = [column for column in range(len(table.names)) if column not in stamps]
        ids = id_columns(table, options) or others
        if not options.id and len(ids) > 1:
            raise InputError(f"{table.name}: which columns name a series? Give --id from: {table.listing(others)}.")
        long = _melted(table, others, stamps, "header")
        table.notes.append(f"a column per time, from {table.names[stamps[0]]!r} to {table.names[stamps[-1]]!r}")
        return long, [others.index(column) for column in ids], [len(others)]
    ids = id_columns(table, options) if options.id else []
    times = time_columns(table, options, ids)
    kept = ids + times
    series = [column for column, name in enumerate(table.names) if column not in kept and name]
    if not series:
        raise InputError(f"{table.name} has no columns of counts beside {table.listing(kept)}. Leave out --wide.")
    table.notes.append("a column per series")
    return _melted(table, kept, series, "header"), [*range(len(ids)), len(kept)], list(range(len(ids), len(kept)))


def _time_headers(table: Table) -> list[int]:
    """All columns from the first time to the last, so that a mistyped one is refused and not passed over."""
    found = [
        column for column, name in enumerate(table.names) if re.fullmatch(r"-?[\d.,]+", name) or looks_like_date(name)
    ]
    if not found:
        return []
    first, last = found[0], found[-1]
    while last + 1 < len(table.names) and is_value(table.names[last + 1]):
        last += 1
    while first > 0 and is_value(table.names[first - 1]):
        first -= 1
    return list(range(first, last + 1))


def _melted(table: Table, kept: list[int], stacked: list[int], label: str) -> Table:
    rows = np.tile(np.arange(len(table.rows)), len(stacked))
    headers = pd.Categorical([table.names[column] for column in stacked])
    headers = headers.take(np.repeat(np.arange(len(stacked)), len(table.rows)))
    columns = [table.columns[column].take(rows).reset_index(drop=True) for column in kept]
    columns += [pd.Series(headers), pd.concat([table.columns[column] for column in stacked], ignore_index=True)]
    names = [*(table.names[column] for column in kept), label, "counts"]
    return replace(table, names=names, columns=columns, rows=table.rows[rows], headers=headers)
