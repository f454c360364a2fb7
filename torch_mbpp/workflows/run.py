"""What a workflow returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from torch_mbpp.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")


@dataclass(frozen=True, repr=False)
class Run(Generic[Result]):
    """A finished run. It prints as the command does.

    Attributes:
        result: The fit, network, backtest or simulation. ``None`` if ``resume`` found the run already finished, and
            in all but the first process of a distributed run.
        config: What ``config.yaml`` holds: every setting, with ``auto`` resolved.
        metrics: What ``metrics.json`` holds.
        summary: What the command prints.
        folder: The run folder, or ``None`` without ``out``.
    """

    result: Result | None = None
    config: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)
    summary: str = ""
    folder: Path | None = None
    _tables: "dict[str, Path | pd.DataFrame]" = field(default_factory=dict)

    def table(self, name: str) -> "pd.DataFrame":
        """A table of the run, such as ``"parameters"`` or ``"forecast"``. With a folder, it is read from there."""
        if name not in self._tables:
            raise InputError(f"The run has no table {name!r}. Its tables are {sorted(self._tables)}.")
        table = self._tables[name]
        return read_result(table) if isinstance(table, Path) else table.copy()

    def __repr__(self) -> str:
        return self.summary


def read_result(path: Path) -> "pd.DataFrame":
    import pandas as pd

    with path.open("rb") as file:
        return pd.read_parquet(file) if path.suffix == ".parquet" else pd.read_csv(file, engine="pyarrow")
