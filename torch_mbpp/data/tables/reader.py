"""From a table to a panel."""

from typing import Any

import pandas as pd

from torch_mbpp._table_options import TableOptions
from torch_mbpp.data.panel import Panel


def read_table(source: Any, **options: Any) -> Panel:
    """Read a clean long table with evenly spaced rows."""
    for name in ("id", "time", "exogenous"):
        if isinstance(options.get(name), str):
            options[name] = [options[name]]
    given = TableOptions(**options)
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    ids = given.id or [name for name in ("unique_id", "id") if name in frame]
    frame = frame.sort_values(given.time or [name for name in ("ds", "time", "date") if name in frame])
    groups = dict(list(frame.groupby(ids[0]))) if ids else {"series": frame}
    count = given.count or ("y" if "y" in frame else "count")
    panel = Panel(
        [part[count].to_numpy() for part in groups.values()],
        drivers={name: [part[name].to_numpy() for part in groups.values()] for name in given.exogenous},
        immigrants=[part[given.immigrants].to_numpy() for part in groups.values()] if given.immigrants else None,
        ids=list(groups),
        missing_drivers=given.missing_drivers,
    )
    panel.description = f"Read a long table with counts in {count!r}."
    return panel
