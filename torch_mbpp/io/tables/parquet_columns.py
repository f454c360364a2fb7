"""The plain columns of a Parquet file, exact and of a size that is known before they are unpacked."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as compute
import pyarrow.parquet as parquet

from torch_mbpp.io._files import check_ratio

_REMEDY = "save only the columns that you need, without compression or dictionaries"
_TEXTS = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


class ParquetColumns:
    """Columns of lists or records are never read: ``nested`` names them, and ``names`` the others."""

    def __init__(self, name: str, source: Any, packed: int) -> None:
        self._name, self._packed = name, packed
        about = parquet.read_metadata(source)
        fields = list(about.schema.to_arrow_schema())
        self.nested = [field.name for field in fields if pa.types.is_nested(field.type)]
        self.names = [field.name for field in fields if field.name not in self.nested]
        self.rows: int = about.num_rows
        groups = [about.row_group(group) for group in range(about.num_row_groups)]
        chunks = [group.column(column) for group in groups for column in range(group.num_columns)]
        self.stored_bytes = sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in self.names)
        # A long text that every row repeats is stored once, and stays so until it has been measured.
        self._texts = {field.name: field.type for field in fields if field.type in _TEXTS}
        self._file = parquet.ParquetFile(source, read_dictionary=list(self._texts), pre_buffer=False)

    def check_rows(self, rows: int) -> None:
        """Before so many rows are held at once."""
        check_ratio(self._name, self._packed, max(8 * rows, self.stored_bytes * rows // max(self.rows, 1)), _REMEDY)

    def whole(self) -> pd.DataFrame:
        return self._frame(self._file.read(self.names if self.nested else None))

    def pieces(self, rows: int) -> Iterator[pd.DataFrame]:
        self.check_rows(min(rows, self.rows))
        for batch in self._file.iter_batches(rows, columns=self.names if self.nested else None):
            yield self._frame(pa.Table.from_batches([batch]))

    def _frame(self, cells: pa.Table) -> pd.DataFrame:
        size = 0
        for index, (name, column) in enumerate(zip(cells.column_names, cells.columns, strict=True)):
            if name in self._texts and pa.types.is_dictionary(column.type):
                lengths = (compute.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
                size += sum(compute.sum(own, min_count=0).as_py() for own in lengths)
                check_ratio(self._name, self._packed, size, _REMEDY)
                cells = cells.set_column(index, name, column.cast(self._texts[name]))
        # With a gap, integers would become floats, which cannot tell large ids apart.
        gaps = any(column.null_count and column.type in _NULLABLE for column in cells.columns)
        frame: pd.DataFrame = cells.to_pandas(date_as_object=False, types_mapper=_NULLABLE.get if gaps else None)
        return frame
