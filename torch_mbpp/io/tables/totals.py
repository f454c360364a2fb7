"""Running totals, downward corrections, and counts that cover several intervals."""

import re

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.io.tables.spacing import Rows
from torch_mbpp.io.tables.table import Table, fold, plural

_OUTCOMES = {"missing": "made missing", "zero": "made zero", "revise": "taken off earlier counts"}
_DERIVED = re.compile(
    r"\b(rate|percent|percentage|pct|avg|average|mean|rolling|moving|smoothed|ma ?\d+|\d+ ?d?ma)\b|%"
    r"|per ?(capita|thousand|million|10+ ?k|1[0, .]{3,})"
)
REMEDY = "Correct it, or give --corrections missing, zero or revise."


def as_counts(rows: Rows, column: int, values: np.ndarray, cumulative: bool, options: TableOptions) -> np.ndarray:
    """What each row adds since the last row of its series that has a value, never below zero."""
    seen = np.flatnonzero(~np.isnan(values))
    series = rows.series[seen]
    counts = _differences(values[seen], series) if cumulative else values[seen]
    falls = counts < 0
    if falls.any():
        if options.corrections == "error":
            code = " If it is a code for a missing value, give --missing-values."
            problem = f"is below the total before it. {REMEDY}" if cumulative else f"is negative. {REMEDY}{code}"
            rows.table.fail(rows.index[seen[falls.argmax()]], column, problem)
        if options.corrections == "revise":
            totals = pd.Series(counts).groupby(series).cumsum()
            lowest_ahead = totals[::-1].groupby(series[::-1]).cummin().to_numpy()[::-1]
            counts = _differences(np.maximum(lowest_ahead, 0), series)
        else:
            counts = np.where(falls, np.nan if options.corrections == "missing" else 0.0, counts)
        what = f"{plural(int(falls.sum()), 'downward correction')} in {rows.table.names[column]!r}"
        rows.table.notes.append(f"{what} {_OUTCOMES[options.corrections]}")
    result = np.full(len(values), np.nan)
    result[seen] = counts
    return result


def warn_if_cumulative(rows: Rows, column: int, values: np.ndarray, flag: str) -> None:
    seen = ~np.isnan(values)
    steps = np.diff(values[seen])[np.diff(rows.series[seen]) == 0]
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if rises >= 10 and falls <= 0.02 * rises:
        name = rows.table.names[column]
        rows.table.warn(f"the values in {name!r} almost never fall, like running totals. If they are, give {flag}.")


def warn_if_not_counts(table: Table, column: int, values: np.ndarray) -> None:
    """Rates and moving means have another variance than counts, and smoothing looks like excitation."""
    name = table.names[column]
    broken = np.abs(values - np.rint(values)) > 1e-6
    if broken.any():
        place = table.place(int(broken.argmax()), column).removeprefix(f"{table.name}, ")
        sign = f"{place} is not a whole number ({plural(int(broken.sum()), 'such value')})"
    elif _DERIVED.search(fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))):
        sign = f"{name!r} holds whole numbers, but is named like a rate or a mean"
    else:
        return
    table.warn(
        f"{sign}. The model is for counts: rates give wrong errors and intervals, and moving means look like "
        "excitation. Give the raw counts if you have them."
    )


def warn_if_started_earlier(rows: Rows, counts: np.ndarray, first_rows: np.ndarray) -> None:
    """A first total far above every later count holds what came before the table."""
    firsts = rows.firsts
    later = np.nan_to_num(counts)
    later[firsts] = 0
    large = (counts[firsts] > 10 * np.maximum(np.maximum.reduceat(later, firsts), 10)) & (first_rows == firsts)
    if large.any():
        rows.table.warn(
            f"in {int(large.sum()):,} series the first total, taken as the first count, is over ten times any later "
            "count. If it includes earlier times, leave it out with a later --origin."
        )


def runs(series: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Number the runs of unknown intervals that each end in a known one. After a series' last, each is its own run."""
    last_known = np.full(series[-1] + 1, -1)
    last_known[series[known]] = np.flatnonzero(known)
    closes = known | (np.arange(len(series)) > last_known[series])
    return np.cumsum(closes) - closes


def spread(series: np.ndarray, counts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Share each count evenly with the unknown intervals just before it."""
    run = runs(series, known)
    sizes = np.bincount(run)
    return (counts[np.cumsum(sizes) - 1] / sizes)[run]


def _differences(totals: np.ndarray, series: np.ndarray) -> np.ndarray:
    return np.where(np.diff(series, prepend=-1) == 0, np.diff(totals, prepend=0.0), totals)
