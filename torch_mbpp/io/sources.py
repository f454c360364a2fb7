"""From whatever a user gives as data to a panel."""

import os
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.panel import Panel
from torch_mbpp.data.ties import tie_warning, tied_times
from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.io._files import open_binary
from torch_mbpp.io.active import is_active_file, read_active
from torch_mbpp.io.download import DATASETS, cached_path

_PLAIN = TableOptions()
#: The options that apply to an ACTIVE file.
ACTIVE_OPTIONS = ("exogenous", "missing_drivers", "streams")


def as_panel(data: Any, table: TableOptions = _PLAIN) -> Panel:
    """``data`` is a panel, a file, a pandas object, or counts in any form that :class:`Panel` takes."""
    if isinstance(data, str | os.PathLike):
        return read(os.fspath(data), table)
    # Whoever holds a DataFrame has imported pandas.
    if (pandas := sys.modules.get("pandas")) and isinstance(data, pandas.DataFrame | pandas.Series):
        from torch_mbpp.io.tables import read_table
        from torch_mbpp.io.tables.frames import read_pandas

        if table == _PLAIN:
            return read_pandas(data)
        if isinstance(data, pandas.DataFrame):
            return read_table(data, **asdict(table))
    if not isinstance(data, Panel) and table != _PLAIN:
        raise InputError(f"Options for reading a table need a file or a DataFrame, not a {type(data).__name__}.")
    panel = data if isinstance(data, Panel) else Panel(data)
    # A reader, which sets the description, has already warned in its own terms.
    if (events := panel.storage.events) is not None and not panel.description:
        remedy = "Count them into intervals and fit the counts instead, as in Panel(counts, edges)."
        if message := tie_warning(tied_times(events), len(events.values), remedy):
            warn(message, DataWarning)
    return panel


def form_of(data: object) -> str:
    """What data that :func:`as_panel` has read came as."""
    if not isinstance(data, Path):
        return "a Panel" if isinstance(data, Panel) else "a DataFrame"
    if not data.is_file():  # A pipe can be read only once.
        return "text"
    with open_binary(data) as stream:
        start = stream.read(4)
    is_workbook = start.startswith(b"\xd0\xcf") or (
        start.startswith(b"PK") and not {".xlsx", ".xlsm", ".ods"}.isdisjoint(map(str.lower, data.suffixes))
    )
    return "a Parquet file" if start == b"PAR1" else "a workbook" if is_workbook else "text"


def locate(source: str | Path) -> Path:
    """A path, or the name of a downloaded data set."""
    path = Path(source).expanduser()
    if path.is_file() or str(source) not in DATASETS:
        return path
    if not (path := cached_path(str(source))).is_file():
        raise InputError(f"The data set {source!r} is not in the cache yet. Run: mbpp download {source}")
    return path


def read(source: str | Path, options: TableOptions) -> Panel:
    """An ACTIVE file or a table."""
    path = locate(source)
    if not is_active_file(path):
        from torch_mbpp.io.tables import read_table

        return read_table(path, **asdict(options))
    plain = asdict(replace(TableOptions(), **{name: getattr(options, name) for name in ACTIVE_OPTIONS}))
    if given := [f"--{name.replace('_', '-')}" for name, value in asdict(options).items() if value != plain[name]]:
        raise InputError(f"{path} is an ACTIVE file, which has a fixed layout. Leave out {', '.join(given)}.")
    return read_active(path, options.exogenous, missing_drivers=options.missing_drivers, streams=options.streams)
