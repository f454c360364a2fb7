"""Finding the table among the titles, empty rows and footnotes around it."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.numbers import MISSING
from torch_mbpp.io.tables.table import Table, fold, plural
from torch_mbpp.io.tables.times import looks_like_date

HEAD_ROWS = 100
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/'’+\-TZeE]*")
_USUAL_NAMES = frozenset(["unique id", "id", "ds", "date", "datetime", "timestamp", "time", "y", "count"])
_TAG = r"#[A-Za-z]\w*(\s*\+\s*\w+)*"
#: Rows that may stand between the header and the data, by what each of their cells looks like.
_BELOW_HEADER = {"units": r"[(\[][^\d].*[)\]]|-", "tags": _TAG}


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date in digits, rather than a name."""
    return bool(_VALUE.fullmatch(cell.strip()))


def is_spelt_time(cell: str) -> bool:
    """Whether a cell is a date or a time of day that could not be a number."""
    if not re.search(r"\d", cell) or re.fullmatch(r"[-+]?[\d ]*[.,]?\d*", cell):
        return False
    return bool(re.search(r"(^|\d[T ,]+)\d\d?:\d\d", cell)) or looks_like_date(cell)


def find_header(name: str, head: list[list[str]], options: TableOptions) -> tuple[list[str], int]:
    """The names of the columns, and the index of the first row of data, from a file's first rows."""
    filled = {
        index: cells
        for index, row in enumerate(head)
        if index >= (options.skip_rows or 0) and (cells := [cell.strip() for cell in row if cell.strip()])
    }
    if not filled:
        raise InputError(f"{name} is empty{' after --skip-rows' * bool(options.skip_rows)}. Check the file.")
    given = options.skip_rows is not None or options.no_header
    at = min(filled) if given else _likeliest(head, filled, options)
    bare = all(is_value(cell) for cell in filled[at]) and not (options.wide and not head[at][0].strip())
    if not bare and not options.no_header:
        below = [head[index] for index in filled if index > at][:5]
        bare = _is_like(head[at], below, options)
        unnamed = False
    else:
        unnamed = not head[at][0].strip()
    if options.no_header or (bare and all(len(cells) == 1 for cells in filled.values())):
        return [str(column + 1) for column in range(max(len(head[index]) for index in filled))], at
    if bare and not unnamed:
        start = next(i for i, cells in filled.items() if i == at or any(map(_is_datum, cells)))
        skip = f" --skip-rows {start}" * (start > min(filled) or bool(options.skip_rows))
        raise InputError(
            f"{name}, row {at + 1}: {' '.join(filled[at])[:60]!r} is data, not a header. Give --no-header{skip} and "
            "name the columns by number, as in --time 1; --skip-rows leaves out rows above the data."
        )
    return [cell.strip() for cell in head[at]], at + 1


def _is_datum(cell: str) -> bool:
    return is_value(cell) or is_spelt_time(cell)


def _is_like(row: list[str], below: list[list[str]], options: TableOptions) -> bool:
    """Whether a row is like those below it: a time stands above times, and no name above values."""
    named = {fold(name) for name in (*options.id, *options.time)}
    # Numbers may head counts, as in a wide table, or the columns of a DataFrame that was saved with its index.
    numbers = options.events and bool(row[0].strip()) and named.isdisjoint(map(fold, row))
    alike = False
    for column, cell in enumerate(map(str.strip, row[:HEAD_ROWS])):
        under = (own[column].strip() for own in below if column < len(own))
        value = next((text for text in under if text.casefold() not in MISSING), "")
        if cell.casefold() in MISSING or not _is_datum(value):
            continue
        if not _is_datum(cell):
            return False
        alike |= numbers or (is_spelt_time(cell) and is_spelt_time(value))
    return alike


def _likeliest(head: list[list[str]], filled: dict[int, list[str]], options: TableOptions) -> int:
    named = {fold(name) for name in (*options.id, *options.time, options.count) if name and not is_value(name)}
    for index, cells in filled.items():
        if named and named <= {fold(cell) for cell in cells}:
            return index
    sizes = Counter(len(cells) for cells in filled.values())
    usual = max(sizes, key=lambda size: (sizes[size], size))
    # An index column has no name, and a title fills one cell.
    least = {index: max(usual - (not head[index][0].strip()), min(2, max(sizes))) for index in filled}
    full = [index for index, cells in filled.items() if len(cells) >= least[index]]
    full = [index for index in full if not filled[index][0].startswith("# ")] or list(filled)
    full = [index for index in full if not all(re.fullmatch(_TAG, cell) for cell in filled[index])] or full
    worded = [i for i in full if not any(is_value(cell) or cell.casefold() in MISSING for cell in filled[i])]
    if max(sizes) == 1:
        first_value = next((index for index in full if _is_datum(filled[index][0])), 0)
        return max((index for index in worded if index < first_value), default=full[0])
    # Of two header rows, the lower names the columns and the upper groups them.
    if worded[:2] == full[:2] and len(worded) > 1 and _USUAL_NAMES.intersection(map(fold, filled[worded[1]])):
        return worded[0] if _USUAL_NAMES.intersection(map(fold, filled[worded[0]])) else worded[1]
    # Only "Exported:, 2024-01-01" and the like may stand above the header; a row that starts with a value is data.
    labels = all(len(filled[i]) == 2 and not is_value(filled[i][0]) for i in full if worded and i < worded[0])
    return worded[0] if worded and labels and worded[0] != max(filled) else full[0]


def tidy(table: Table, first_row: int, options: TableOptions) -> Table:
    """Drop empty rows and columns, repeats of the header, and totals and notes below the data."""
    has_header = table.names != [str(column + 1) for column in range(len(table.names))]
    table.columns = [column.str.strip() for column in table.columns]
    used = [(column != "").to_numpy(dtype=bool) for column in table.columns]
    kept = [i for i, name in enumerate(table.names) if (name and has_header) or used[i].any()]
    table.names, table.columns = [table.names[i] for i in kept], [table.columns[i] for i in kept]
    filled = sum((used[i] for i in kept), np.zeros(len(table.rows), dtype=np.int64))
    keep = filled > 0
    if not keep.any():
        raise InputError(f"{table.name} has no rows below its header. Check the file, or give --no-header.")
    if first_row > has_header:
        table.notes.append(f"{plural(first_row - has_header, 'row')} above the table skipped")
    if has_header:
        again = keep.copy()
        for name, column in zip(table.names, table.columns, strict=True):
            if again.any():
                again &= (column == name).to_numpy(dtype=bool)
        keep &= ~again
        for index in np.flatnonzero(keep)[:-1][: len(_BELOW_HEADER)]:
            cells = [cell for column in table.columns if (cell := column.iloc[index])]
            kinds = [kind for kind, form in _BELOW_HEADER.items() if all(re.fullmatch(form, cell) for cell in cells)]
            if not kinds or (kinds == ["units"] and len(kept) == 1):
                break
            keep[index] = False
            table.notes.append(f"a row of {kinds[0]} skipped")
    footer = _footer(table, np.flatnonzero(keep), filled)
    keep[footer] = False
    if footer:
        shown = ", ".join(repr(table.columns[0].iloc[index][:30]) for index in footer[::-1][:3])
        table.notes.append(f"{plural(len(footer), 'row')} below the table skipped ({shown})")
    if len(kept) == 1 and not options.events and keep.any():
        # In a lone column of counts an empty row is a missing count, and must keep its place.
        inside = np.flatnonzero(keep)
        keep[inside[0] : inside[-1]] |= filled[inside[0] : inside[-1]] == 0
    if not keep.all():
        table.columns = [column[keep].reset_index(drop=True) for column in table.columns]
        table.rows = table.rows[keep]
    return table


def _footer(table: Table, rows: np.ndarray, filled: np.ndarray) -> list[int]:
    first: pd.Series = table.columns[0]
    footer: list[int] = []
    for index in rows[:0:-1][:HEAD_ROWS]:
        cell = first.iloc[index]
        worded = bool(cell) and not is_value(cell) and cell.casefold() not in MISSING
        note = worded and filled[index] == 1 and (len(table.columns) > 1 or ": " in cell)
        if not (note or re.fullmatch(r"(grand )?totals?:?|sum:?", cell.casefold())) or (first == cell).sum() > 1:
            break
        footer.append(int(index))
    return footer
