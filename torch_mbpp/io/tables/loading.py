"""From a file of any supported kind, or a DataFrame, to a table."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io._files import open_binary
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.excel import read_excel
from torch_mbpp.io.tables.table import Table
from torch_mbpp.io.tables.text_files import read_text


def load_table(source: Any, options: TableOptions) -> Table:
    """The kind of a file is told by its first bytes, whatever it is called."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return table_of_frame("the DataFrame", source if isinstance(source, pd.DataFrame) else source.to_frame())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a path or a DataFrame, not {type(source).__name__}. Put arrays in a Panel.")
    path = Path(source).expanduser()
    name, data = path.name, _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        member = _only_member(name, data)
        if member is None:
            return read_excel(name, data, options)
        data = member
    if options.sheet is not None:
        raise InputError(f"{name} is not an Excel workbook, so it has no sheets. Leave out --sheet.")
    if data.startswith(b"PAR1"):
        return table_of_frame(name, _read_parquet(name, data))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    return read_text(name, data, options)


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


def _only_member(name: str, data: bytes) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
            _check_size(name, sum(member.file_size for member in members))
            if "[Content_Types].xml" in archive.namelist():
                return None
            if len(members) == 1:
                return archive.read(members[0])
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{name} is damaged or locked ({error}). Fetch or export it again.") from None
    raise InputError(f"{name} is an archive of {len(members)} files. Unpack it, or save the table as .xlsx or CSV.")


def _read_parquet(name: str, data: bytes) -> pd.DataFrame:
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        if about.num_rows * about.num_columns > limits.MAX_CELLS:
            raise InputError(f"{name} has more than the limit of {limits.MAX_CELLS:,} cells. Split it by series.")
        _check_size(name, sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
        return file.read().to_pandas(date_as_object=False)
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
    for label, column in frame.items():
        names.append(str(label))
        columns.append(column.reset_index(drop=True))
    return Table(name, names, columns, np.arange(len(frame)) + 1)
