"""Delimited text, in whatever encoding and dialect it was saved."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io._files import check_ratio
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.header import HEAD_ROWS, find_header, is_value, tidy
from torch_mbpp.io.tables.table import Table, plural
from torch_mbpp.io.tables.times import looks_like_date

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
# A file with one column is split on a character that no text holds.
_NONE = "\x1f"


def read_text(name: str, data: bytes, packed: int, options: TableOptions) -> Table:
    notes: list[str] = []
    data = _as_utf8(name, data, options.encoding, notes).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\0" in data:
        row = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{name}, row {row} holds a null byte. Give a table in text, Excel or Parquet; "
            "if it is text, remove the byte or give --encoding."
        )
    lines = max(data.count(b"\n"), data.count(b"\r"))
    # However short, each line takes a number's room.
    check_ratio(name, packed, 8 * lines)
    if lines > limits.MAX_EVENTS:
        raise InputError(f"{name} has more than the limit of {limits.MAX_EVENTS:,} lines. Split it by series.")
    separator = _separator(data, options)
    if separator == " ":
        data = re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", data))
    head = list(islice(_records(name, data, separator), HEAD_ROWS + (options.skip_rows or 0)))
    names, first = find_header(name, [cells for _, cells in head], options)
    if separator not in (",", _NONE):
        notes.append(f"{_SEPARATORS.get(separator, repr(separator))}-separated")
    table = Table(name, names, [], np.zeros(0, dtype=np.int64), separator, notes)
    if not _read_regular(table, data, head[first - 1][0] if first else 0):
        _read_ragged(table, data, first)
    table.rows = first + 1 + np.arange(len(table.columns[0]))
    return tidy(table, first, options)


def _as_utf8(name: str, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or next((known for mark, known in _MARKS.items() if data.startswith(mark)), None)
    start = data[:400]
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            data.isascii() or data.decode()
            return data
        except UnicodeDecodeError:
            encoding = "windows-1252"
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{name} cannot be read as {encoding} ({error}). Give the right --encoding.") from None
    notes.append(f"{encoding} text")
    return text.encode()


def _separator(data: bytes, options: TableOptions) -> str:
    if options.separator is not None:
        given = {word: mark for mark, word in _SEPARATORS.items()} | {"\\t": "\t"}
        separator = given.get(options.separator, options.separator)
        if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
            raise InputError(f"--separator must be one character, 'tab' or 'space', not {options.separator!r}.")
        return separator
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    skipped = options.skip_rows or 0
    lines = [line.rstrip("\n") for line in islice(stream, skipped, skipped + HEAD_ROWS) if line.strip()]
    if not lines:
        return ","
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?', lines[0]):
        return declared[1]
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    if re.fullmatch(r"[^,;|\t\d]+", unquoted[0]) and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines[1:]):
        return _NONE
    if _is_list_of_times(lines):
        return _NONE
    agreement = {}
    for mark in "\t;|,":
        marks = Counter(line.count(mark) for line in unquoted if mark in line)
        agreement[mark] = marks.total() + max(marks.values(), default=0)
    best = max(agreement, key=agreement.__getitem__)
    if agreement[best] > len(lines) / 2:
        return best
    # Spaces also occur within a date, so they separate only what is all numbers, or has a name above each column.
    words = [line.split() for line in unquoted]
    numeric = all(is_value(word) and ":" not in word for word in words[-1])
    return " " if len(words[-1]) > 1 and (numeric or len(words[0]) == len(words[-1]) > 2) else _NONE


def _is_list_of_times(lines: list[str]) -> bool:
    """The commas and spaces within "Jan 5, 2024 3:00 PM" separate nothing, unless a header names the parts."""
    if not all(re.search(r"[A-Za-z]{3}|\d \d\d?:\d\d", line) and looks_like_date(line) for line in lines[-3:]):
        return False
    parts = re.search("[,;|\t]", lines[0]) or len(lines[0].split()) == len(lines[-1].split())
    return looks_like_date(lines[0]) or not parts


def _records(name: str, data: bytes, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's last line, and its cells."""
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=separator != " ")
    try:
        for cells in reader:
            if len(cells) > limits.MAX_COLUMNS:
                raise InputError(f"{name} has more than the limit of {limits.MAX_COLUMNS:,} columns. Make it long.")
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}. Look for an unclosed quote above it.") from None


def _read_regular(table: Table, data: bytes, skipped_lines: int) -> bool:
    """The fast way, for files in which every row has all its cells and plain quoting."""
    if data.count(b'"') % 2 or f'{table.separator} "'.encode() in data:
        return False
    labels = [str(column) for column in range(len(table.names))]
    try:
        cells = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=labels, skip_rows=skipped_lines, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=table.separator, newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(labels, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return False
    table.columns = [pd.Series(pd.arrays.ArrowStringArray(column)) for column in cells.columns]
    return True


def _read_ragged(table: Table, data: bytes, first: int) -> None:
    width = len(table.names)
    named = max((column + 1 for column, name in enumerate(table.names) if name), default=width)
    rows = [cells for _, cells in islice(_records(table.name, data, table.separator or ","), first, None)]
    if rows and data.count(b'"') % 2 and any("\n" in cell or "\r" in cell for cell in rows[-1]):
        raise InputError(f"{table.name}, row {first + len(rows)} opens a quote that is never closed. Close it.")
    short = []
    for row, cells in enumerate(rows, first + 1):
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{table.name}, row {row} has {len(cells)} cells, but the header has {width}: "
                f"{(table.separator or ',').join(cells)[:80]!r}. Quote cells that hold the separator, "
                "or give --separator or --skip-rows."
            )
        if 1 < len(cells) < named and any(cells):
            short.append(row)
        cells.extend([""] * (width - len(cells)))
    if short:
        table.warn(f"{plural(len(short), 'row')}, first row {short[0]}, ended early. The last cells count as missing.")
    table.columns = [pd.Series([cells[column] for cells in rows], dtype="string[pyarrow]") for column in range(width)]
