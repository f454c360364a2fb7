"""Columns of numbers and of true/false, as people write them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.io.tables.table import Table, holds, normalised, plural

MISSING = frozenset(
    ["", "-", "--", "–", "—", ".", "..", "...", "…", "?", ":", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat"]
) | {"null", "(null)", "none", "missing", "unknown", "no data", "not available", "(blank)", "\\n"}
_TRUE = ["true", "t", "yes", "y", "1", "1.0", "x", "on", "wahr", "ja", "vrai", "oui"]
_FALSE = ["false", "f", "no", "n", "0", "0.0", "off", "falsch", "nein", "faux", "non"]
_LESS = r"(?:<|&lt;|less than|fewer than|under)\s*"
_BELOW_ONE = rf"(?i){_LESS}(?:1(?:[.,]0{{1,2}})?|0?[.,]\d+)"
_BOUND = rf"(?i)(?:{_LESS}|(?:[<>]=|=<|[>≤≥]|&gt;|more than|over)\s*)\d[\d.,]*|\d+\s*(?:\+|(?:-|–|to)\s*\d+)"
_SPACES = "[ '’\u00a0\u202f\u2009]"


def _spelling(decimal: str, group: str) -> str:
    whole = (
        rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d{{1,3}}(?:{_SPACES}\d{{3}})+|\d+"
    )
    return rf"[+-]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?"


_SPELLINGS = {"point": _spelling(r"\.", ","), "comma": _spelling(",", r"\.")}


def is_number(texts: pd.Series) -> np.ndarray:
    return holds(texts, _SPELLINGS["point"]) | holds(texts, _SPELLINGS["comma"])


def is_missing(texts: pd.Series) -> np.ndarray:
    return texts.str.strip().str.lower().isin(MISSING).to_numpy(dtype=bool)


def read_numbers(table: Table, column: int, options: TableOptions, *, counts: bool = True) -> np.ndarray:
    """A column as floats, with NaN for missing values. In ``counts``, which are mostly whole, 1.234 is in doubt."""
    cells = table.columns[column]
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        values = _parse(table, column, options, counts)
    table.refuse(np.isinf(values), column, "is not finite. Correct it, or leave it empty.")
    if counts and options.missing_values:
        codes = pd.to_numeric(pd.Series(options.missing_values), errors="coerce").to_numpy(dtype=np.float64)
        values[np.isin(values, codes)] = np.nan
    return values


def _parse(table: Table, column: int, options: TableOptions, counts: bool) -> np.ndarray:
    codes, texts = table.distinct(column)
    texts = normalised(texts)
    extra = [spelling.strip().lower() for spelling in options.missing_values]
    missing = is_missing(texts) | texts.str.lower().isin(extra).to_numpy(dtype=bool)
    texts = texts.mask(missing, "0")
    if counts:
        texts = _without_bounds(table, column, codes, texts)
    fits = {mark: holds(texts, spelling) for mark, spelling in _SPELLINGS.items()}
    remedy = "Correct it, or list it in --missing-values." if counts else "Correct it."
    table.refuse(~(fits["point"] | fits["comma"])[codes], column, f"is not a number. {remedy}")
    mark = options.decimal or _decimal_mark(table, column, codes, texts, fits, missing, counts)
    table.refuse(~fits[mark][codes], column, f"is not a number with a decimal {mark}. Correct it, or give --decimal.")
    if mark == "comma" and "decimal comma" not in table.notes:
        table.notes.append("decimal comma")
    plain = texts.str.replace(_SPACES, "", regex=True).str.replace("," if mark == "point" else ".", "")
    values = pa.array(plain.str.replace(",", ".").str.removeprefix("+")).cast(pa.float64())
    return np.where(missing, np.nan, np.asarray(values))[codes]


def _without_bounds(table: Table, column: int, codes: np.ndarray, texts: pd.Series) -> pd.Series:
    """The only count below 1 is 0. Any other bound leaves the count open."""
    zero = holds(texts, _BELOW_ONE)
    if (bound := holds(texts, _BOUND) & ~zero).any():
        spellings = " ".join(f"'{text}'" for text in texts[bound].head(12))
        problem = f"is a range, not a number. Put an estimate in its place, or give --missing-values {spellings}"
        table.refuse(bound[codes], column, f"{problem}; but a fit that leaves out only the small counts runs high.")
    if zero.any():
        table.notes.append(f"{plural(int(zero[codes].sum()), 'cell')} such as {texts[zero].iloc[0]!r} taken as 0")
    return texts.mask(zero, "0")


def _decimal_mark(
    table: Table,
    column: int,
    codes: np.ndarray,
    texts: pd.Series,
    fits: dict[str, np.ndarray],
    missing: np.ndarray,
    counts: bool,
) -> str:
    if not (fits["point"].all() and fits["comma"].all()):
        return max(fits, key=lambda mark: fits[mark].sum())
    points, commas = holds(texts, r".*\..*"), holds(texts, ".*,.*")
    if not commas.any():
        # Counts such as 987 and 1.234 side by side suggest thousands, even in a comma-separated file.
        mixed = counts and table.separator is not None and not (points | missing).all()
        if not points.any() or not (mixed or table.separator == ";"):
            return "point"
    elif counts and table.separator == "," and not points.any():
        return "point"
    # A sheet's own numbers always show a point, which says nothing about those typed as text.
    if (shown := _mark_elsewhere(table)) is not None and (table.separator != "" or shown == "comma"):
        return shown
    table.fail(
        int((points | commas)[codes].argmax()),
        column,
        "may have a decimal mark or a thousands separator. Give --decimal point or --decimal comma.",
    )


def _mark_elsewhere(table: Table) -> str | None:
    """The decimal mark, if the other columns of numbers agree on it."""
    shown = set()
    for cells in table.columns:
        texts = cells.head(1000).dropna().astype(str).astype("string[pyarrow]")
        texts = texts[~is_missing(texts)]
        marks = [mark for mark, spelling in _SPELLINGS.items() if holds(texts, spelling).all()]
        shown.update(marks if len(marks) == 1 else [])
    return shown.pop() if len(shown) == 1 else None


def read_flags(table: Table, column: int, flag: str) -> np.ndarray:
    """A true/false column."""
    codes, texts = table.distinct(column)
    texts = texts.str.strip().str.lower()
    true, false = (texts.isin(words).to_numpy(dtype=bool) for words in (_TRUE, _FALSE))
    table.refuse(~(true | false)[codes], column, f"is neither true nor false, as {flag} needs. Write true or false.")
    return true[codes]
