"""From a file of any supported kind, or a DataFrame, to a table."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io._files import check_ratio, open_binary
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.excel import read_ods, read_xls, read_xlsx
from torch_mbpp.io.tables.parquet_columns import ParquetColumns
from torch_mbpp.io.tables.table import Table
from torch_mbpp.io.tables.text_files import read_text

_ZIP = b"PK\x03\x04"
# The members by which an archive is known to be a workbook.
_XLSX, _ODS = "[Content_Types].xml", "content.xml"


def load_table(source: Any, options: TableOptions) -> Table:
    """The kind of a file is told by its first bytes, whatever it is called."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return table_of_frame("the DataFrame", source if isinstance(source, pd.DataFrame) else source.to_frame())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a path or a DataFrame, not {type(source).__name__}. Put arrays in a Panel.")
    path = Path(source).expanduser()
    name, data = path.name, _read_bytes(path)
    packed = path.stat().st_size or len(data)
    if data.startswith(_ZIP):
        data = _only_member(name, data, packed)
    if data.startswith(_ZIP):
        members = _members(name, data, packed)
        if _XLSX in members:
            return read_xlsx(name, data, options)
        if _ODS in members:
            return read_ods(name, data, options)
        raise InputError(f"{name} is an archive within an archive. Unpack it.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return read_xls(name, data, options)
    if options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if data.startswith(b"PAR1"):
        return _read_parquet(name, data, packed)
    return read_text(name, data, packed, options)


def _read_bytes(path: Path) -> bytes:
    chunks: list[bytes] = []
    with open_binary(path) as stream:
        _check_size(path.name, path.stat().st_size)
        while chunk := stream.read(1 << 24):
            chunks.append(chunk)
            _check_size(path.name, sum(map(len, chunks)))
    return b"".join(chunks)


def _check_size(name: str, size: int) -> None:
    if size > limits.MAX_BYTES:
        raise InputError(f"{name} unpacks to more than the limit of {limits.MAX_BYTES:,} bytes. Split it by series.")


@contextmanager
def _archive(name: str, data: bytes) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            yield archive
    except (zipfile.BadZipFile, RuntimeError, EOFError, OSError, zlib.error) as error:
        raise InputError(f"{name} is damaged or locked ({error}). Fetch or export it again.") from None


def _members(name: str, data: bytes, packed: int) -> dict[str, int]:
    """The size of each file in a zip archive, once it is clear that they can be unpacked."""
    with _archive(name, data) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
    size = sum(member.file_size for member in files)
    _check_size(name, size)
    check_ratio(name, packed, size, "unpack it first, or save its sheet as CSV")
    return {m.filename: m.file_size for m in files if not m.filename.startswith("__MACOSX")}


def _only_member(name: str, data: bytes, packed: int) -> bytes:
    """The one file in a zip archive, or the archive itself if it is a workbook."""
    members = _members(name, data, packed)
    if _XLSX in members or _ODS in members:
        return data
    if len(members) != 1:
        raise InputError(f"{name} is an archive of {len(members)} files. Unpack it, and give the one with the table.")
    member, size = members.popitem()
    with _archive(name, data) as archive, archive.open(member) as stream:
        return stream.read(size)


def _read_parquet(name: str, data: bytes, packed: int) -> Table:
    try:
        file = ParquetColumns(name, pa.BufferReader(data), packed)
        if file.rows * len(file.names) > limits.MAX_CELLS:
            raise InputError(f"{name} has more than the limit of {limits.MAX_CELLS:,} cells. Split it by series.")
        _check_size(name, file.stored_bytes)
        file.check_rows(file.rows)
        return replace(table_of_frame(name, file.whole()), nested=file.nested)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is cut short or damaged ({error}). Fetch or export it again.") from None


def table_of_frame(name: str, frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise InputError(f"{name} is empty. Give at least one row.")
    index = frame.index
    names, columns = [], []
    for level, label in enumerate(index.names):
        values = index.get_level_values(level)
        # An unnamed index of integers only numbers the rows.
        if label not in frame.columns and (label is not None or values.dtype.kind not in "iu"):
            names.append("index" if label is None else str(label))
            columns.append(pd.Series(values))
    nested = []
    for label, column in frame.items():
        first = _first_object(column)
        if isinstance(first, list | dict | set | np.ndarray):
            nested.append(str(label))
        else:
            names.append(str(label))
            columns.append((_as_text(column) if isinstance(first, bytes) else column).reset_index(drop=True))
    if not names:
        raise InputError(f"{name} holds only lists or records. Give a row per count, with plain values.")
    return Table(name, names, columns, np.arange(len(frame)) + 1, nested=nested)


def _first_object(column: pd.Series) -> object:
    return next(iter(column.dropna().head(1)), None) if column.dtype.kind in "OSV" else None


def _as_text(column: pd.Series) -> pd.Series:
    """Some programs store text as bytes. Other bytes, such as a UUID's, are written in hexadecimal."""

    def text(cell: Any) -> str:
        try:
            return cell.decode() if isinstance(cell, bytes) else str(cell)
        except UnicodeDecodeError:
            return f"0x{cell.hex()}"

    return column.astype(object).map(text, na_action="ignore")
