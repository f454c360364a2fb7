"""Writing a table piece by piece, as Parquet and as CSV."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from torch_mbpp.io.spreadsheet import protect

_ROWS_AT_ONCE = 200_000


class TableWriter:
    """Parquet holds text exactly. In the CSV, text that a spreadsheet would run as a formula is protected."""

    def __init__(self, stem: Path, csv: bool = True) -> None:
        self.stem, self.csv = stem, csv
        self._files = ExitStack()
        self._writers: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._files.__exit__(*error)

    def write(self, frame: pd.DataFrame) -> None:
        for first in range(0, max(1, len(frame)), _ROWS_AT_ONCE):
            self._write(frame.iloc[first : first + _ROWS_AT_ONCE])

    def _write(self, frame: pd.DataFrame) -> None:
        exact = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
        tables = [_plain(exact), _for_spreadsheets(exact)] if self.csv else [_plain(exact)]
        if not self._writers:
            kinds = ((pyarrow.parquet.ParquetWriter, ".parquet"), (pyarrow.csv.CSVWriter, ".csv"))
            for (kind, suffix), table in zip(kinds, tables, strict=False):
                # Given a name, pyarrow would take one with a colon for a URI.
                file = self._files.enter_context(self.stem.with_suffix(suffix).open("wb"))
                self._writers.append(self._files.enter_context(kind(file, table.schema)))
        for writer, table in zip(self._writers, tables, strict=True):
            writer.write_table(table)


def _plain(table: pa.Table) -> pa.Table:
    columns = [c.cast(pa.string()) if pa.types.is_dictionary(c.type) else c for c in table.columns]
    return pa.table(columns, names=table.column_names)


def _for_spreadsheets(table: pa.Table) -> pa.Table:
    return pa.table([_readable(c.combine_chunks()) for c in table.columns], [protect(n) for n in table.column_names])


def _readable(column: pa.Array) -> pa.Array:
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column = column.dictionary_encode()
    elif pa.types.is_timestamp(column.type):
        # Each distinct stamp is formatted once: as a date if none has a time of day.
        codes, stamps = pd.factorize(column.to_pandas())
        return pa.array(list(stamps.astype(str)), pa.string()).take(codes)
    if pa.types.is_dictionary(column.type):
        return pa.array([protect(text) for text in column.dictionary.to_pylist()], pa.string()).take(column.indices)
    return column
