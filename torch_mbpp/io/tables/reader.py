"""From a table to a panel."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.panel import Panel
from torch_mbpp.exogenous import MultiImpulse
from torch_mbpp.io.tables.counts import Axis, read_counts
from torch_mbpp.io.tables.events import DRIVER_NAME, read_event_streams, read_events
from torch_mbpp.io.tables.large_parquet import is_large_parquet, read_in_parts
from torch_mbpp.io.tables.loading import load_table
from torch_mbpp.io.tables.options import checked_options
from torch_mbpp.io.tables.roles import id_columns, time_columns
from torch_mbpp.io.tables.side_files import as_impulses, read_side_times
from torch_mbpp.io.tables.streams import read_streams
from torch_mbpp.io.tables.summary_rows import without_summaries
from torch_mbpp.io.tables.table import WARNING_MARK, Table
from torch_mbpp.io.tables.versions import read_versions


def read_table(source: str | os.PathLike[str] | pd.DataFrame, **options: Any) -> Panel:
    """Read counts or events from a table. The panel's ``description`` says in one line how it was read.

    Args:
        source: A DataFrame, or a file: delimited text, a workbook or Parquet, compressed or not.
        options: The attributes of :class:`TableOptions`. A single name may stand for a list of one.

    Raises:
        InputError: If the table is ambiguous or wrong. The message names the cell and the option that settles it.

    Example:
        >>> frame = pd.DataFrame({"date": ["2024-03-01", "2024-03-02", "2024-03-04"], "cases": [5, 3, 4]})
        >>> read_table(frame).batch().mask.tolist()
        [[True, True, False, True]]
    """
    checked = checked_options(options)
    if isinstance(source, str | os.PathLike) and is_large_parquet(path := Path(source).expanduser(), checked):
        return read_in_parts(path, checked, _count_panel)
    table = load_table(source, checked)
    if checked.events:
        ids = id_columns(table, checked)
        table = without_summaries(table, time_columns(table, checked, ids), ids)
    of_events = read_event_streams if checked.streams else read_events
    panel = (of_events if checked.events else _count_panel)(table, checked)
    panel.description = f"Read {len(panel):,} series from {table.name}: {'; '.join(dict.fromkeys(table.notes))}."
    panel.description += "".join(WARNING_MARK + message for message in dict.fromkeys(table.doubts))
    return panel


def _count_panel(table: Table, options: TableOptions) -> Panel:
    return read_streams(table, options, _one_count) if options.streams else _one_count(table, options)[0]


def _one_count(table: Table, options: TableOptions) -> tuple[Panel, Axis]:
    read, versions = read_versions(table, options) if options.as_of else (read_counts(table, options), None)
    axis = read.axis

    def impulses(path: str, whose: str) -> MultiImpulse:
        events = read_side_times(path, options, axis.ids, axis.id_names, axis.clock)
        table.notes.append(f"{whose} times in {events.table.name}")
        return as_impulses(events, axis, counted=True)

    drivers: dict[str, Any] = dict(read.drivers)
    if options.exogenous_times is not None:
        drivers[DRIVER_NAME] = impulses(options.exogenous_times, "a driver's")
    times = options.immigrant_times
    panel = Panel(
        read.counts,
        read.edges,
        drivers=drivers,
        immigrants=read.immigrants if times is None else impulses(times, "immigrants'"),
        covariates=read.covariates,
        past=read.past,
        past_immigrants=read.past_immigrants,
        ids=axis.ids,
        missing_drivers=options.missing_drivers,
        timeline=axis.timeline,
    )
    panel.storage = replace(panel.storage, versions=versions)
    return panel, axis
