"""A Parquet file too large to hold as one table, read a few thousand whole series at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from torch_mbpp._table_options import TableOptions
from torch_mbpp.data._ragged import Ragged
from torch_mbpp.data.panel import Panel
from torch_mbpp.data.tables import limits
from torch_mbpp.data.tables.loading import table_of_frame
from torch_mbpp.data.tables.roles import id_columns
from torch_mbpp.data.tables.table import Table
from torch_mbpp.errors import InputError

ROWS_AT_ONCE = 1_000_000
#: Smaller files are read whole, and so may have their rows in any order.
LARGE_ROWS = 10_000_000


def is_large_parquet(source: Any, options: TableOptions) -> bool:
    if not isinstance(source, str | Path) or options.events or options.wide or options.sheet:
        return False
    if options.immigrant_times or options.exogenous_times:
        return False
    try:
        return parquet.ParquetFile(Path(source).expanduser()).metadata.num_rows > LARGE_ROWS
    except (pa.ArrowException, OSError):
        return False


def read_in_parts(path: Path, options: TableOptions, read: Callable[[Table, TableOptions], Panel]) -> Panel:
    """Each part goes through the ordinary reader, and is then kept in single precision where that is exact."""
    parts: list[Panel] = []
    notes: list[list[str]] = []
    seen: set[str] = set()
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
        seen.update(part.ids)
        parts.append(_compacted(part))
        notes.append(list(dict.fromkeys(table.notes)))
    panel = _joined(parts)
    differing = "" if all(part == notes[0] for part in notes) else f" (in the first {len(parts[0]):,} series)"
    panel.description = f"Read {len(panel):,} series from {path.name}: {'; '.join(notes[0])}{differing}."
    return panel


def _whole_series(path: Path, options: TableOptions) -> Iterator[Table]:
    first_row, held = 0, None

    def as_table(frame: pd.DataFrame) -> Table:
        table = table_of_frame(path.name, frame)
        return replace(table, rows=table.rows + first_row)

    try:
        file = parquet.ParquetFile(path, pre_buffer=False)
        if file.metadata.num_rows > limits.MAX_PARQUET_ROWS:
            raise InputError(f"{path.name} has more than the limit of {limits.MAX_PARQUET_ROWS:,} rows. Split it.")
        for piece in file.iter_batches(ROWS_AT_ONCE):
            frame = piece.to_pandas(date_as_object=False)
            frame = frame if held is None else pd.concat([held, frame])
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
    yield as_table(held)


def _scale(part: Panel) -> Any:
    return {name: value for name, value in vars(part.timeline).items() if name != "origins"}


def _compacted(part: Panel) -> Panel:
    def compact(ragged: Any) -> Ragged:
        single = ragged.values.astype(np.float32)
        return Ragged(single, ragged.offsets) if np.array_equal(single, ragged.values, equal_nan=True) else ragged

    part._counts, part._drivers = compact(part._counts), {name: compact(d) for name, d in part._drivers.items()}
    return part


def _joined(parts: list[Panel]) -> Panel:
    def join(pieces: list[Any]) -> Ragged:
        own = [r if len(r) == len(p) else r.take(np.arange(len(p))) for r, p in zip(pieces, parts, strict=True)]
        return Ragged.from_lengths(np.concatenate([r.values for r in own]), np.concatenate([r.lengths for r in own]))

    panel = parts[0].select([0])
    panel.ids = [name for part in parts for name in part.ids]
    panel.timeline = replace(panel.timeline, origins=np.concatenate([part.timeline.origins for part in parts]))
    edges = [_edges(part) for part in parts]
    longest = max(edges, key=lambda ragged: len(ragged.values))
    shared = all(len(e) == 1 and np.array_equal(e.values, longest.values[: len(e.values)]) for e in edges)
    panel._edges = longest if shared else join(edges)
    # Each column's parts are let go as soon as it is joined, so that only one is ever held twice.
    panel._drivers = {name: join([part._drivers.pop(name) for part in parts]) for name in list(panel._drivers)}
    panel._counts = join([part._counts for part in parts])
    return panel


def _edges(part: Panel) -> Ragged:
    return part._edges or Ragged.of(np.arange(part.lengths.max() + 1.0), "edges")
