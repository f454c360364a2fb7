"""Users' tables, read into a panel. This is the only part of ``torch_mbpp.data`` that imports pandas."""

from torch_mbpp._table_options import TableOptions
from torch_mbpp.data.tables.reader import read_table

__all__ = ["TableOptions", "read_table"]
