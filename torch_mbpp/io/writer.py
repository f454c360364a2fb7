"""Writing a table piece by piece, as Parquet and as CSV."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from torch_mbpp.io.spreadsheet import protect

_ROWS_AT_ONCE = 200_000


class TableWriter:
    """Parquet holds text exactly. In the CSV, text that a spreadsheet would run as a formula is protected.

    A piece is written by a thread while the caller makes the next, so it must not be changed afterwards.
    """

    def __init__(self, stem: Path, csv: bool = True) -> None:
        self.stem, self.csv = stem, csv
        self._files = ExitStack()
        self._writers: list[Any] = []
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        with self._files:
            self._thread.shutdown()
            if error[0] is None:
                self._wait()

    def write(self, frame: pd.DataFrame) -> None:
        self._wait()
        self._pending = self._thread.submit(self._write_in_parts, frame)

    def _wait(self) -> None:
        """Raises what went wrong with the last piece."""
        if self._pending is not None:
            self._pending.result()

    def _write_in_parts(self, frame: pd.DataFrame) -> None:
        for first in range(0, max(1, len(frame)), _ROWS_AT_ONCE):
            self._write(frame.iloc[first : first + _ROWS_AT_ONCE])

    def _write(self, frame: pd.DataFrame) -> None:
        exact = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1).replace_schema_metadata()
        tables = [_plain(exact), _for_spreadsheets(exact)] if self.csv else [_plain(exact)]
        if not self._writers:
            # Estimates seldom repeat, and looking for a dictionary of them is most of the work.
            repeating = [
                f.name for f in exact.schema if f.name in ("time", "observed") or not pa.types.is_floating(f.type)
            ]
            kinds = (
                (partial(pyarrow.parquet.ParquetWriter, use_dictionary=repeating), ".parquet"),
                (pyarrow.csv.CSVWriter, ".csv"),
            )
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
