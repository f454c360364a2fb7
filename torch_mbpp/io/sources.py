"""Choosing the reader for a file."""

from dataclasses import asdict, replace
from pathlib import Path

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.panel import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.io.active import is_active_file, read_active
from torch_mbpp.io.download import DATASETS, cached_path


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
    plain = asdict(replace(TableOptions(), exogenous=options.exogenous, missing_drivers=options.missing_drivers))
    if given := [f"--{name.replace('_', '-')}" for name, value in asdict(options).items() if value != plain[name]]:
        raise InputError(f"{path} is an ACTIVE file, which has a fixed layout. Leave out {', '.join(given)}.")
    return read_active(path, options.exogenous, missing_drivers=options.missing_drivers)
