"""A Parquet file too large to hold as one table, read a few thousand whole series at a time."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.panel import Panel
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.loading import table_of_frame
from torch_mbpp.io.tables.parquet_columns import ParquetColumns
from torch_mbpp.io.tables.roles import id_columns
from torch_mbpp.io.tables.table import WARNING_MARK, Table

ROWS_AT_ONCE = 1_000_000
#: Smaller files are read whole, and so may have their rows in any order.
LARGE_ROWS = 10_000_000


def is_large_parquet(path: Path, options: TableOptions) -> bool:
    if options.events or options.wide or options.sheet or options.as_of:
        return False
    if options.immigrant_times or options.exogenous_times or options.streams:
        return False
    try:
        # Given a name, pyarrow would read one with a colon as a URI.
        with path.open("rb") as file:
            return parquet.ParquetFile(file).metadata.num_rows > LARGE_ROWS
    except (pa.ArrowException, OSError):
        return False


def read_in_parts(path: Path, options: TableOptions, read: Callable[[Table, TableOptions], Panel]) -> Panel:
    """Each part goes through the ordinary reader."""
    parts: list[Panel] = []
    notes: list[list[str]] = []
    seen: set[str] = set()
    doubts: list[str] = []
    counts, drivers = _Column(), dict[str, _Column]()
    for table in _whole_series(path, options):
        part = read(table, options)
        if repeated := seen.intersection(part.ids):
            raise InputError(
                f"{path.name} has over {LARGE_ROWS:,} rows, so each series' rows must stand together, but those of "
                f"{min(repeated)!r} do not. Sort the file by its id columns."
            )
        if parts and _scale(part) != _scale(parts[0]):
            raise InputError(
                f"{path.name}: the series from row {table.rows[0]} on have other intervals than the first ones. "
                "Settle them with --interval and --unit."
            )
        if len(parts) == 1 and options.absent_rows == "zero" and options.end is None:
            table.warn("it is read in parts, and zeros run only to the last count of each. Give all series one --end.")
        doubts += table.doubts
        seen.update(part.ids)
        counts.extend(part.storage.counts, len(part))
        for name, driver in part.storage.drivers.items():
            drivers.setdefault(name, _Column()).extend(driver, len(part))
        edges = _shared_if_alike(part.storage.edges or Ragged.of(np.arange(part.lengths.max() + 1.0), "edges"))
        part.storage = replace(part.storage, counts=Ragged.of([], "counts"), edges=edges, drivers={})
        parts.append(part)
        notes.append(list(dict.fromkeys(table.notes)))
    panel = _joined(parts, counts, drivers)
    differing = "" if all(part == notes[0] for part in notes) else f" (in the first {len(parts[0].ids):,} series)"
    panel.description = f"Read {len(panel):,} series from {path.name}: {'; '.join(notes[0])}{differing}."
    panel.description += "".join(WARNING_MARK + message for message in dict.fromkeys(doubts))
    return panel


def _whole_series(path: Path, options: TableOptions) -> Iterator[Table]:
    first_row, held = 0, None

    def as_table(frame: pd.DataFrame) -> Table:
        table = table_of_frame(path.name, frame)
        return replace(table, rows=table.rows + first_row, nested=file.nested)

    try:
        file = ParquetColumns(path.name, pa.OSFile(str(path)), path.stat().st_size)
        if file.rows > limits.MAX_PARQUET_ROWS:
            raise InputError(f"{path.name} has more than the limit of {limits.MAX_PARQUET_ROWS:,} rows. Split it.")
        for piece in file.pieces(ROWS_AT_ONCE):
            frame = piece if held is None else pd.concat([held, piece])
            file.check_rows(len(frame))
            table, is_last = as_table(frame), np.ones(len(frame), dtype=bool)
            for column in id_columns(table, options):
                codes = pd.factorize(table.columns[column])[0]
                is_last &= codes == codes[-1]
            # The last series may go on in the next piece.
            cut = len(frame) - int(np.argmin(is_last[::-1])) if not is_last.all() else 0
            if cut:
                yield as_table(frame.iloc[:cut])
            first_row, held = first_row + cut, frame.iloc[cut:]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name} is cut short or damaged ({error}). Fetch or export it again.") from None
    if held is not None:
        yield as_table(held)


def _scale(part: Panel) -> Any:
    return {name: value for name, value in vars(part.timeline).items() if name != "origins"}


def _joined(parts: list[Panel], counts: "_Column", drivers: dict[str, "_Column"]) -> Panel:
    panel = copy.copy(parts[0])
    panel.ids = [name for part in parts for name in part.ids]
    panel.timeline = replace(panel.timeline, origins=np.concatenate([part.timeline.origins for part in parts]))
    edges = [part.storage.edges for part in parts if part.storage.edges is not None]
    joined = max(edges, key=lambda ragged: len(ragged.values))
    if not all(len(e) == 1 and np.array_equal(e.values, joined.values[: len(e.values)]) for e in edges):
        column = _Column()
        for own, part in zip(edges, parts, strict=True):
            column.extend(own, len(part.ids))
        joined = column.ragged()
    by_name: dict[str, Any] = {name: column.ragged() for name, column in drivers.items()}
    panel.storage = replace(panel.storage, counts=counts.ragged(), edges=joined, drivers=by_name, past=_past(parts))
    return panel


def _past(parts: list[Panel]) -> dict[str, Ragged]:
    past = {name: _Column() for part in parts for name in part.storage.past}
    for name, column in past.items():
        for part in parts:
            column.extend(part.storage.past.get(name, Ragged.of([], name)), len(part.ids))
    return {name: column.ragged() for name, column in past.items()}


def _shared_if_alike(edges: Ragged) -> Ragged:
    """One row, if every series' edges are the start of it."""
    longest = edges.take(edges.lengths.argmax(0, keepdims=True))
    position = np.arange(len(edges.values)) - np.repeat(edges.offsets[:-1], edges.lengths)
    return longest if np.array_equal(edges.values, longest.values[position]) else edges


class _Column:
    """Grows in place, so that no value is ever held twice. It stays in single precision while that is exact."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._kind: np.dtype = np.dtype(np.float32)
        self._lengths: list[np.ndarray] = []

    def extend(self, part: Any, series: int) -> None:
        part = part if len(part) == series else part.take(np.arange(series))
        with np.errstate(over="ignore"):
            exact = np.array_equal(part.values.astype(self._kind), part.values, equal_nan=True)
        if not exact:
            self._bytes = bytearray(np.frombuffer(self._bytes, self._kind).astype(np.float64).data)
            self._kind = np.dtype(np.float64)
        self._bytes += part.values.astype(self._kind).tobytes()
        self._lengths.append(part.lengths)

    def ragged(self) -> Ragged:
        return Ragged.from_lengths(np.frombuffer(self._bytes, self._kind), np.concatenate(self._lengths))
