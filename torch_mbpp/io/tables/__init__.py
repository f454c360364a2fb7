"""Users' tables, read into a panel. Importing this loads pandas."""

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.io.tables.neighbours import read_neighbours
from torch_mbpp.io.tables.reader import read_table

__all__ = ["TableOptions", "read_neighbours", "read_table"]
