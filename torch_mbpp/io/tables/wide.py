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
from torch_mbpp.io.tables.times import looks_like_date, looks_like_period

#: What may stand before a time in a header: R's X, or a word as in "Day 1" and "cases_2024-01-31".
_PREFIXED = re.compile(r"([^\W\d_]+(?:[ ._][^\W\d_]+)*)[ ._]*(\d.*)")
_STEP = re.compile(r"(?i)(.*[ ._])?(d|day|w|wk|week|month|quarter|y|yr|year|h|hr|hour|t|time|period|step)")


def is_wide(table: Table, options: TableOptions) -> bool:
    if options.wide or options.time or options.count or options.no_header or len(table.names) < 3:
        return options.wide
    if sum(map(looks_like_date, table.names[-4:])) >= 3:
        return True
    return not (options.exogenous or options.covariates) and len(_labelled_headers(table, options)[1]) >= 3


def make_long(table: Table, options: TableOptions) -> tuple[Table, list[int], list[int]]:
    """The long table, whose last column holds the counts, with its id columns and its time columns."""
    for flag in ("count", "exogenous", "immigrants", "reported", "covariates", "population", "as_of"):
        if getattr(options, flag):
            raise InputError(f"{table.name} is wide, so its cells are all counts. Leave out --{flag}, or make it long.")
    label, labels = ("header", {}) if options.time else _labelled_headers(table, options)
    table = replace(table, names=[labels.get(column, name) for column, name in enumerate(table.names)])
    stamps = [] if options.time else _time_headers(table, list(labels))
    if stamps:
        others = [column for column in range(len(table.names)) if column not in stamps]
        ids = id_columns(table, options) or others
        if not options.id and len(ids) > 1:
            raise InputError(f"{table.name}: which columns name a series? Give --id from: {table.listing(others)}.")
        long = _melted(table, others, stamps, label)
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


def _labelled_headers(table: Table, options: TableOptions) -> tuple[str, dict[int, str]]:
    """The prefix and the times of headers such as Day 1, X1.16.23 and Mar-20, unless a column holds the times."""
    groups: dict[str, dict[int, str]] = {}
    for column, name in enumerate(table.names):
        if looks_like_period(name):
            groups.setdefault("header", {})[column] = name
        elif found := _PREFIXED.fullmatch(name):
            prefix, rest = found.groups()
            numbered = _STEP.fullmatch(prefix) or (prefix == "X" and (options.id or len(rest) >= 4))
            if looks_like_period(rest) or (numbered and rest.isdigit()):
                groups.setdefault(prefix, {})[column] = rest
    groups = {prefix: own for prefix, own in groups.items() if len(own) > 1}
    rest_of_table = [column for column in range(len(table.names)) if all(column not in own for own in groups.values())]
    if not groups or _has_time_column(table, rest_of_table, options):
        return "header", {}
    if len(groups) > 1:
        raise InputError(f"{table.name} has a column per time for each of {list(groups)}. Keep one set of them.")
    return groups.popitem()


def _has_time_column(table: Table, among: list[int], options: TableOptions) -> bool:
    part = replace(table, names=[table.names[c] for c in among], columns=[table.columns[c] for c in among])
    try:
        return bool(time_columns(part, options, id_columns(part, options)))
    except InputError:
        return False


def _time_headers(table: Table, known: list[int]) -> list[int]:
    """All columns from the first time to the last, so that a mistyped one is refused and not passed over."""
    found = known or [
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
