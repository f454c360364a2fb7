"""Which column is what. A column that is not named is taken only if no other could be meant."""

import re
import unicodedata

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.spreadsheet import unprotect
from torch_mbpp.io.tables.header import is_value
from torch_mbpp.io.tables.numbers import is_missing, is_number
from torch_mbpp.io.tables.parts import find_parts, needs_parts
from torch_mbpp.io.tables.periods import named_part
from torch_mbpp.io.tables.table import Table, fold, holds
from torch_mbpp.io.tables.times import looks_like_date, looks_like_period

_IDS = ("unique id", "id", "series")
_COUNTS = ("y", "count", "counts")
_TIMES = ("ds", "date", "datetime", "timestamp", "time", "times")
_STEPS = ("t", "day", "week", "month", "quarter", "year", "hour", "period", "interval", "step")


def id_columns(table: Table, options: TableOptions) -> list[int]:
    if options.id:
        return [table.find(name, "--id") for name in options.id]
    found = _called(table, _IDS, _free(table, options, []))[:1]
    # In a list of events, a column "id" that never repeats numbers the events.
    return [] if found and options.events and table.columns[found[0]].is_unique else found


def time_columns(table: Table, options: TableOptions, ids: list[int]) -> list[int]:
    """One column or two; or none, for counts that are simply in order."""
    if options.time:
        return [table.find(name, "--time") for name in options.time]
    free = _free(table, options, ids)
    days, clocks = _called(table, ("date",), free), _called(table, ("time",), free)
    if len(days) == len(clocks) == 1 and holds(_sample(table, clocks[0]), r"\d\d?:\d\d.*").all():
        return days + clocks
    dated = [column for column in free if any(map(_is_spelt_date, _sample(table, column).head(3)))]
    found = _called(table, ("ds",), free) or _called(table, _TIMES, free) or dated or _called(table, _STEPS, free)
    if (parts := find_parts(table, free)) and needs_parts(table, parts, found, ids, options):
        return parts
    if not found and len(free) > (options.count is None and not options.events):
        found = [column for column in free if _holds_periods(table, column)]
    if not found and options.events:
        found = free
    if len(found) == 1:
        _refuse_data_as_header(table, found[0], options, "--time")
        return found
    others = [column for column in free if fold(table.names[column]) not in _COUNTS]
    uncounted = options.count is None and len(others) == len(free)
    if not found and not options.events and len(others) <= uncounted:
        return []
    raise InputError(
        f"{table.name}: which column holds the time? Give --time one of: {table.listing(found or None)}."
        + " If there is a column per time, give --wide instead, with --date-numbers if the headers stand for dates."
        * (not options.events and is_value(table.names[-1]))
        + " If these are values, not names, give --no-header instead." * _may_be_data(table, options)
    )


def count_column(table: Table, options: TableOptions, taken: list[int]) -> int:
    if options.count is not None:
        return table.find(options.count, "--count")
    free = _free(table, options, taken)
    numeric = [column for column in free if is_number(_sample(table, column)).any()]
    found = _called(table, _COUNTS, free) or numeric or free
    if not found:
        raise InputError(f"{table.name} has no column left for the counts. If each row is one event, give --events.")
    if len(found) > 1:
        raise InputError(
            f"{table.name}: which column holds the counts? Give --count one of: {table.listing(found)}. "
            "If each row is one event, give --events; if each column is a series, --wide."
            + " If these are values, not names, give --no-header instead."
            * _may_be_data(table, options)
        )
    _refuse_data_as_header(table, found[0], options, "--count")
    return found[0]


def read_ids(table: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and the series' names in order of first appearance. Several columns are joined by " / "."""
    series = np.zeros(len(table.rows), dtype=np.int64)
    if not columns:
        return series, ["series"]
    parts = []
    for column in columns:
        _warn_if_rounded(table, column)
        codes, texts = _in_one_form(*table.distinct(column))
        series = pd.factorize(series * len(texts) + codes)[0]
        parts.append((codes, texts.to_numpy(dtype=object)))
    first = np.flatnonzero(np.diff(np.maximum.accumulate(series), prepend=-1))
    labels = list(zip(*(texts[codes[first]] for codes, texts in parts), strict=True))
    if table.separator is not None:
        labels = [tuple(unprotect(_unwrapped(part)) for part in label) for label in labels]
    names = [" / ".join(part for part in label if part) for label in labels]
    if "" in names:
        table.fail(
            first[names.index("")], columns[0], "is empty, but each row needs an id. Fill it in, or change --id."
        )
    if len(set(names)) < len(set(labels)):
        names = [" / ".join(label) for label in labels]
    merged, distinct = pd.factorize(np.array(names, dtype=object))
    if len(distinct) < len(set(labels)):
        raise InputError(
            f"{table.name}: joining {table.listing(columns)} by ' / ' gives two series one id. Rename one."
        )
    _warn_of_names(table, list(distinct))
    return merged[series], list(distinct)


def find_ids(names: list[str], among: list[str]) -> np.ndarray:
    """Each name's position among another file's ids, in whichever Unicode form, or -1."""
    positions = {unicodedata.normalize("NFC", name): position for position, name in enumerate(among)}
    return np.array([positions.get(unicodedata.normalize("NFC", name), -1) for name in names], dtype=np.int64)


def _in_one_form(codes: np.ndarray, texts: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """An accented letter is one character or two, as systems differ. The form that comes first stands for both."""
    if holds(texts, "[ -~]*").all():
        return codes, texts
    same = pd.factorize(texts.str.normalize("NFC"))[0]
    return np.unique(same, return_index=True)[1][same][codes], texts


def _warn_if_rounded(table: Table, column: int) -> None:
    cells = table.columns[column]
    if cells.dtype.kind == "f" and (cells.abs() >= 2**53).any():
        table.warn(
            f"the ids in {table.names[column]!r} are floats too large to be exact, so several series may have "
            "become one. Store them as text or integers."
        )


def _warn_of_names(table: Table, names: list[str]) -> None:
    texts = pd.Series(names, dtype="string[pyarrow]")
    plain = texts if holds(texts, "[ -~]*").all() else texts.str.normalize("NFKC").str.casefold()
    plain = plain.str.lower().str.replace("[\u200b\ufeff\u00ad]", "", regex=True)
    plain = plain.str.replace(r"\s+", " ", regex=True).str.strip()
    if (again := plain.duplicated()).any():
        first, second = texts[plain == plain[again].iloc[0]].iloc[:2]
        table.warn(
            f"ids such as {first!r} and {second!r} differ only in letter case, spacing or width, and are read as "
            f"separate series ({int(again.sum()):,} in all). If they are one, give them one spelling."
        )


def _may_be_data(table: Table, options: TableOptions) -> bool:
    return table.separator is not None and not options.no_header and any(map(is_value, table.names))


def _refuse_data_as_header(table: Table, column: int, options: TableOptions, flag: str) -> None:
    if _may_be_data(table, options) and is_value(table.names[column]) and len(table.names) > 1:
        raise InputError(
            f"{table.name}: the header {table.listing()} looks like data. If it is, give --no-header and name the "
            f"columns by number. Only if it holds their names, give {flag}."
        )


def _unwrapped(text: str) -> str:
    """Exports write ="007" to keep a spreadsheet from dropping the zeros."""
    return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text


def _is_spelt_date(text: str) -> bool:
    return not re.fullmatch(r"[\d ]*[.,]?\d*", text) and looks_like_date(text)


def _holds_periods(table: Table, column: int) -> bool:
    texts = _sample(table, column).head(3)
    numbered = named_part(table.names[column]) in ("week", "month") and holds(texts, r"\d{4}\.?\d\d").all()
    return len(texts) > 0 and (bool(numbered) or all(not text.isdigit() and looks_like_period(text) for text in texts))


def _free(table: Table, options: TableOptions, taken: list[int]) -> list[int]:
    """The columns that no option names. One without a header only numbers the rows, unless it holds dates."""
    named = [*options.id, *options.time, *options.exogenous, options.count, options.immigrants, options.reported]
    named += [*options.add_counts, *options.streams]
    named += [*options.covariates, options.population, options.as_of, options.marks]
    named += [name for name in (options.origin, options.end) if name and not name[:1].isdigit()]
    used = {*taken, *(column for name in named if name for column in table.matches(name))}
    return [
        column
        for column, name in enumerate(table.names)
        if column not in used and (name not in ("", "Unnamed: 0") or not is_number(_sample(table, column)).all())
    ]


def _called(table: Table, names: tuple[str, ...], among: list[int]) -> list[int]:
    return [column for name in names for column in among if fold(table.names[column]) == name]


def _sample(table: Table, column: int) -> pd.Series:
    texts = table.columns[column].head(1000).dropna().astype(str).astype("string[pyarrow]").str.strip()
    return texts[~is_missing(texts)]
