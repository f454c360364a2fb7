"""pandas objects given straight to ``fit``."""

import pandas as pd

from torch_mbpp.data.panel import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.reader import read_table


def read_pandas(data: pd.DataFrame | pd.Series) -> Panel:
    """A DataFrame is a table with the usual column names. A Series holds counts, indexed by time or by id and time."""
    try:
        if isinstance(data, pd.DataFrame):
            return read_table(data)
        if data.index.nlevels == 1:
            timed = data.index.name is not None or isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex)
            return read_table((data.rename_axis("time") if timed else data).to_frame("count"))
        ids = [f"id {level}" for level in range(data.index.nlevels - 1)]
        return read_table(data.rename_axis([*ids, "time"]).to_frame("count"), id=ids)
    except InputError as error:
        raise InputError(
            f"{error} In Python, each flag is a keyword of torch_mbpp.io.tables.read_table; pass its result to fit."
        ) from None
