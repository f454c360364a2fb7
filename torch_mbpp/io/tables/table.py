"""A table's cells, with what is needed to point at one of them."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as compute

from torch_mbpp.errors import DataWarning, InputError, warn

#: Precedes each warning at the end of a panel's description, which carries them into the report.
WARNING_MARK = " Warning: "
SERIAL_ORIGIN = np.datetime64("1899-12-30")


@dataclass
class Table:
    """Columns, addressed by position.

    Attributes:
        name: The file's name, for messages.
        names: The header.
        columns: The cells: text from a text file or a sheet, and of any type otherwise.
        rows: Each row's number in the file.
        separator: What separated the columns of a text file; empty for a sheet, and None for typed columns.
        notes: Phrases for the line that says how the table was read.
        headers: For a wide table that was made long, the header above each count; they are its last two columns.
        doubts: The warnings given so far.
        serial_origin: Day 0 of serial dates, which a workbook may set to 1904.
        nested: The names of columns that were left out because their cells are lists or records.
    """

    name: str
    names: list[str]
    columns: list[pd.Series]
    rows: np.ndarray
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    headers: Any = None
    doubts: list[str] = field(default_factory=list)
    serial_origin: np.datetime64 = SERIAL_ORIGIN
    nested: list[str] = field(default_factory=list)

    def matches(self, name: str) -> list[int]:
        """The columns with exactly this name, or else those that differ only in case and spacing."""
        exact = [column for column, own in enumerate(self.names) if own == name]
        return exact or [column for column, own in enumerate(self.names) if fold(own) == fold(name)]

    def find(self, name: str, flag: str) -> int:
        found = self.matches(name)
        if not found and fold(name) in map(fold, self.nested):
            raise InputError(f"{self.name}: the column {name!r} holds lists or records, but {flag} needs plain values.")
        if not found:
            raise InputError(f"{self.name} has no column {name!r}. Give {flag} one of: {self.listing()}.")
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}, for {flag}. Rename all but one.")
        return found[0]

    def listing(self, columns: list[int] | None = None) -> str:
        names = self.names if columns is None else [self.names[column] for column in columns]
        return ", ".join(repr(name[:60]) for name in names[:12]) + (f" and {len(names) - 12} more" * (len(names) > 12))

    def place(self, index: int, column: int) -> str:
        """The file, row, column and value of a cell."""
        name = self.names[column]
        if self.headers is not None and column >= len(self.names) - 2:
            name = str(self.headers[index])
        value = self.columns[column].iloc[index]
        shown = "" if pd.isna(value) else str(value)[:60]
        return f"{self.name}, row {self.rows[index]}, column {name!r}: {shown!r}"

    def fail(self, index: int, column: int, problem: str) -> NoReturn:
        raise InputError(f"{self.place(index, column)} {problem}")

    def refuse(self, bad: np.ndarray, column: int, problem: str) -> None:
        """Stop at the first row where ``bad`` is true."""
        if bad.any():
            self.fail(int(bad.argmax()), column, problem)

    def warn(self, message: str) -> None:
        self.doubts.append(message)
        warn(f"{self.name}: {message}", DataWarning)

    def distinct(self, column: int) -> tuple[np.ndarray, pd.Series]:
        """A column as codes into its distinct texts, so that each is parsed only once. An empty cell is ``""``."""
        codes, values = pd.factorize(self.columns[column])
        texts = pd.Series(np.asarray(values) if isinstance(values, pd.CategoricalIndex) else values)
        if texts.dtype.kind == "f" and (texts.abs() < 2**53).all() and (texts % 1 == 0).all():
            texts = texts.astype(np.int64)
        texts = texts.astype(str).astype("string[pyarrow]")
        if (codes < 0).any():
            codes = np.where(codes < 0, len(texts), codes)
            texts = pd.concat([texts, pd.Series([""], dtype=texts.dtype)], ignore_index=True)
        return codes, texts


def cell_table(name: str, label: str, text: str) -> Table:
    """One value, such as a flag's, in the form that the parsers of columns take."""
    return Table(name, [label], [pd.Series([text])], np.ones(1, dtype=np.int64))


def fold(name: str) -> str:
    return re.sub(r"[\s_\-\u200b\ufeff]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def holds(texts: pd.Series, pattern: str) -> np.ndarray:
    """Which texts match the whole pattern."""
    return np.array(compute.match_substring_regex(pa.array(texts, pa.large_string()), f"^(?:{pattern})$"), dtype=bool)


def normalised(texts: pd.Series) -> pd.Series:
    """Without outer spaces or a spreadsheet's apostrophe, and with plain digits, spaces and minus signs."""
    # Superscripts stay, or a footnote's mark would become a digit.
    wide = holds(texts, "[^\u00b2\u00b3\u00b9\u2070-\u209f]*[\uff01-\uff5e][^\u00b2\u00b3\u00b9\u2070-\u209f]*")
    if wide.any():
        texts = texts.mask(wide, texts[wide].str.normalize("NFKC"))
    return texts.str.strip().str.replace("−", "-").str.removeprefix("'")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
