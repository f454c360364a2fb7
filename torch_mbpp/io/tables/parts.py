"""A time that is spread over several columns, joined into one column of text."""

from dataclasses import replace

import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.dates import MONTHS
from torch_mbpp.io.tables.periods import named_part
from torch_mbpp.io.tables.table import Table, fold, holds, normalised

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
#: The parts that make a time, and how they are written together.
_LAYOUTS = {
    ("year", "month", "day", "hour", "minute", "second"): ("-", "-", " ", ":", ":"),
    ("year", "month", "day", "hour", "minute"): ("-", "-", " ", ":"),
    ("year", "month", "day", "clock"): ("-", "-", " "),
    ("year", "month", "day"): ("-", "-"),
    ("year", "week"): ("-W",),
    ("year", "month"): ("M",),
    ("year", "quarter"): ("-Q",),
    ("year", "period"): ("-",),
    ("date", "hour", "minute"): (" ", ":"),
    ("date", "clock"): (" ",),
}
#: What a part may be padded with, and what must be left.
_PARTS = {
    "year": ("", r"\d{4}", "a year of four digits"),
    "week": (r"(?i)^(week|wk|kw|w)[ ._]*", r"\d\d?", "a week's number"),
    "quarter": ("(?i)^q", "[1-4]", "a quarter"),
    "date": (r"(?i)[T ](00?:00(:00(\.0+)?)?(Z| UTC|\+00:00)?|12:00(:00)? ?AM)$", ".+", "a date"),
    "clock": (r"^(0 days|1899-12-3[01]|190[04]-01-01|1970-01-01)[T ]", r"\d\d?:\d\d.*", "a time of day such as 17:30"),
}


def find_parts(table: Table, among: list[int]) -> list[int]:
    """The columns whose names make up one time, such as a year and a week; or none."""
    named = [(_part(table, column), column) for column in among]
    for layout in _LAYOUTS:
        found = [[column for part, column in named if part in _alike(wanted)] for wanted in layout]
        if all(len(columns) == 1 for columns in found) and _starts_a_time(table, found[0][0], layout[0]):
            return [columns[0] for columns in found]
    return []


def needs_parts(table: Table, parts: list[int], found: list[int], ids: list[int], options: TableOptions) -> bool:
    """Whether the parts are the time, rather than the columns ``found`` otherwise. A date may do without its hour."""
    if len(found) != 1:
        return set(found) <= set(parts) or all(_part(table, column) for column in found)
    if found != parts[:1]:
        return False
    repeats = pd.DataFrame({column: table.columns[column] for column in ids + found}).duplicated().any()
    return bool(repeats) and not options.events and options.duplicates == "error"


def joined(table: Table, columns: list[int], options: TableOptions) -> Table:
    layout, columns = _layout(table, columns, options)
    whole = _written(table, columns[0], layout[0], options)
    for part, column, mark in zip(layout[1:], columns[1:], _LAYOUTS[layout], strict=True):
        whole = whole + mark + _written(table, column, part, options)
    return replace(table, names=[" ".join(table.names[column] for column in columns)], columns=[whole], headers=None)


def _starts_a_time(table: Table, column: int, part: str) -> bool:
    return part == "date" or holds(normalised(table.distinct(column)[1]), r"\d{4}(\.0)?|").mean() > 0.5


def _part(table: Table, column: int) -> str | None:
    name = fold(table.names[column])
    return {"date": "date", "time": "clock"}.get(name) or named_part(name)


def _alike(part: str) -> tuple[str, ...]:
    return ("clock", "hour") if part == "clock" else (part,)


def _layout(table: Table, columns: list[int], options: TableOptions) -> tuple[tuple[str, ...], list[int]]:
    """By the columns' names, in any order; otherwise in the order given, from the largest part down."""
    ordered = find_parts(table, columns)
    columns = ordered if len(ordered) == len(columns) else columns
    years = holds(normalised(table.distinct(columns[0])[1]), r"\d{4}").mean() > 0.5
    names = [_part(table, column) for column in columns]
    if years and len(columns) == 2 and names[1] is None:
        spelt = holds(table.distinct(columns[1])[1], r"(?i)\d\d?").all()
        if spelt and not (options.weeks or options.date_numbers) and len(table.distinct(columns[1])[1]) < 12:
            table.fail(0, columns[1], "may be a week or a month. Give --date-numbers yyyyww or yyyymm.")
        return ("year", "period" if spelt else "month"), columns
    for layout in _LAYOUTS:
        if len(layout) == len(columns) and (layout[0] == "year") == years:
            # A column of dates, or of times with a colon, may have any name.
            free = [holds(table.distinct(column)[1], ".*:.*").any() for column in columns]
            fits = zip(names[1:], layout[1:], free[1:], strict=True)
            if all(name is None or name in _alike(part) or own for name, part, own in fits):
                return layout, columns
    raise InputError(
        f"{table.name}: {table.listing(columns)} do not make one time. Give --time a date and a time of day; a year "
        "and a week, month or quarter; or a year, month and day."
    )


def _written(table: Table, column: int, part: str, options: TableOptions) -> pd.Series:
    codes, texts = table.distinct(column)
    padding, pattern, expected = _PARTS.get(part, ("", r"\d\d?", f"a {part}'s number"))
    texts = normalised(texts).str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    if padding:
        texts = texts.str.replace(padding, "", regex=True)
    if part == "month":
        texts = texts.map(lambda text: str(MONTHS.get(text.lower().rstrip("."), text))).astype(texts.dtype)
    if part == "clock":
        texts = _as_clock(table, column, texts, options)
    table.refuse(~holds(texts, pattern)[codes], column, f"is not {expected}, which this column of --time must be.")
    texts = texts.str.zfill(2) if part in _CALENDAR[1:] else texts
    return texts.take(codes).reset_index(drop=True)


def _as_clock(table: Table, column: int, texts: pd.Series, options: TableOptions) -> pd.Series:
    """17, 1730 and 173000 with colons. The longest shows which is meant, as leading zeros are often lost."""
    digits = holds(texts, r"\d{1,6}")
    if not digits.all():
        return texts.str.replace(r"(?i)^(\d\d?) ?([ap]m)$", r"\1:00 \2", regex=True).str.replace(
            r"^(\d\d?)h(\d\d)$", r"\1:\2", regex=True
        )
    width = int(texts.str.len().max() + 1) // 2 * 2
    texts = texts.str.zfill(width)
    if width == 2 and (texts.min(), texts.max()) == ("01", "24") and options.stamp is None and not options.events:
        table.warn(f"{table.names[column]!r} runs from 1 to 24. If hour 1 ends at 01:00, give --stamp end.")
    texts = texts.str.ljust(6, "0")
    return texts.str[:2] + ":" + texts.str[2:4] + ":" + texts.str[4:]
