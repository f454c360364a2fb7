"""Which files of a folder a run wrote. All others are the user's."""

import csv
import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import yaml

from torch_mbpp.errors import InputError

RECORD_FILE = ".run.json"


@dataclass(frozen=True)
class Record:
    """``files`` has each file's digest, and ``request`` what the run was asked, if that was recorded."""

    files: dict[str, str]
    request: dict[str, Any] | None = None

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Without a run in the folder, the record has no files."""
        path = folder / RECORD_FILE
        if not path.exists():
            return cls({name: digest(folder / name) for name in _unrecorded_files(folder)})
        try:
            content = json.loads(path.read_bytes())
            return cls(dict(content["files"]), content["request"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path}, the list of a run's files, is damaged. Remove it, or use another folder."
            ) from None

    def write(self, folder: Path) -> None:
        (folder / RECORD_FILE).write_text(json.dumps(asdict(self), indent=2) + "\n")

    def intact(self, folder: Path) -> set[str]:
        """The files that are still as the run wrote them."""
        listed = [path for path in folder.iterdir() if path.name in self.files and _is_plain_file(path)]
        return {path.name for path in listed if digest(path) == self.files[path.name]}


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def unrecorded_run(folder: Path) -> tuple[str, dict[str, Any]] | None:
    """The command and config of a run from the first release, which kept no record, but wrote every setting out."""
    marks = {
        "simulate": {"max_events", "process", "background", "parameters", "end", "interval", "seed"},
        "backtest": {"origins", "baselines", "method_options", "missing_drivers"},
        "train": {"hide_drivers", "weight_decay", "missing_drivers"},
        "fit": {"max_iterations", "method_options", "missing_drivers"},
        "forecast": {"run", "what_if", "missing_drivers"},
    }
    try:
        config = yaml.safe_load((folder / "config.yaml").read_bytes())
        command = next(name for name, keys in marks.items() if keys <= config.keys())
        # A config alone may be the user's copy.
        if command == "simulate":
            return (command, config) if _header(folder / "events.csv")[:2] == ["id", "time"] else None
        return (command, config) if "data" in json.loads((folder / "metrics.json").read_bytes()) else None
    except (OSError, ValueError, TypeError, AttributeError, StopIteration, yaml.YAMLError):
        return None


def _unrecorded_files(folder: Path) -> list[str]:
    if not (run := unrecorded_run(folder)):
        return []
    command, config = run
    fitted = ["model.pt", "log.csv", "checkpoint.ckpt", "report.html", "metrics.json"]
    names, tables = {
        "simulate": (["events.csv", *(["counts.csv", "immigrant_times.csv"] if config.get("interval") else [])], []),
        "backtest": (["metrics.json"], ["backtest"]),
        "train": (fitted, ["parameters"]),
        "fit": ([*fitted, "fitted.parquet"], ["parameters", "checks"]),
        "forecast": (["metrics.json", "report.html"], []),
    }[command]
    if command != "backtest" and config.get("horizon"):
        tables += ["forecast", "totals"]
    if command == "fit" and _header(folder / "simulated.csv") == ["id", "day", "views", "shares"]:
        names += ["simulated.csv"] if Path(str(config.get("data"))).name == "simulated.csv" else []
    for table in tables:
        if columns := _columns(folder / f"{table}.parquet"):
            names += [f"{table}.parquet", *([f"{table}.csv"] if _header(folder / f"{table}.csv") == columns else [])]
    return [name for name in ("config.yaml", *names) if _is_plain_file(folder / name)]


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _header(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with path.open(encoding="utf-8", errors="replace") as file:
        return next(csv.reader([file.readline(100_000)]), [])


def _columns(path: Path) -> list[str]:
    """As the table's CSV spells them."""
    from pyarrow import parquet

    from torch_mbpp.io.spreadsheet import protect

    try:
        with path.open("rb") as file:
            return [protect(name) for name in parquet.read_schema(file).names]
    except (OSError, ValueError):
        return []
