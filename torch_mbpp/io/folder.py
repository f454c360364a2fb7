"""A run folder whose files appear whole or not at all."""

import shutil
from pathlib import Path
from types import TracebackType
from typing import Self

from filelock import FileLock, Timeout

from torch_mbpp.errors import InputError

#: Everything that a run may write. Other files in the folder are the user's and are never touched.
RESULTS = (
    "parameters.parquet",
    "parameters.csv",
    "checks.parquet",
    "checks.csv",
    "fitted.parquet",
    "forecast.parquet",
    "forecast.csv",
    "totals.parquet",
    "totals.csv",
    "backtest.parquet",
    "backtest.csv",
    "metrics.json",
    "report.html",
    "log.csv",
    "checkpoint.ckpt",
    "model.pt",
    "config.yaml",
)
_CONTENTS = ".contents"


class RunFolder:
    """Entering checks and locks the folder. Results are written to ``staging``, and :meth:`publish` moves them in.

    Attributes:
        work: Holds checkpoints and logs until the run ends, so that an interrupted run can resume.
        finished: Whether ``resume`` found a run that had already ended.
    """

    def __init__(self, path: str | Path, overwrite: bool = False, resume: bool = False) -> None:
        self.path, self.overwrite, self.resume = Path(path).expanduser(), overwrite, resume
        self.work = self.path / ".unfinished"
        self.staging, self._complete = self.work / "staging", self.work / "complete"
        self.checkpoint = self.work / "checkpoint.ckpt"
        self.finished = False
        self._lock = FileLock(self.path / ".lock", timeout=0)

    def __enter__(self) -> Self:
        self._existed = self.path.exists()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(f"Another run is writing to {self.path}. Wait for it, or choose another --out.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {self.path} ({error.strerror}). Choose another --out.") from None
        try:
            self._prepare()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        shutil.rmtree(self.staging, ignore_errors=True)
        if not (self.checkpoint.exists() or self._complete.exists()):
            shutil.rmtree(self.work, ignore_errors=True)
        self._lock.release()
        if not self._existed and {entry.name for entry in self.path.iterdir()} <= {".lock"}:
            shutil.rmtree(self.path, ignore_errors=True)

    def publish(self) -> None:
        """One rename marks the results complete. If the moves after it are cut short, the next run finishes them."""
        names = [entry.name for entry in self.staging.iterdir()]
        for name in set(names) - set(RESULTS):
            if (self.path / name).exists() and not self.overwrite:
                raise InputError(f"{self.path / name} already exists. Choose another --out, or add --overwrite.")
        (self.staging / _CONTENTS).write_text("\n".join(names))
        self.staging.rename(self._complete)
        self._move_in()

    def _prepare(self) -> None:
        interrupted_while_publishing = (self._complete / _CONTENTS).exists()
        if interrupted_while_publishing:
            self._move_in()
        unfinished = self.checkpoint.exists()
        earlier = [name for name in RESULTS if (self.path / name).exists()]
        self.finished = self.resume and not unfinished and "config.yaml" in earlier and not self.overwrite
        if unfinished and not (self.resume or self.overwrite):
            raise InputError(f"{self.path} holds an interrupted run. Add --resume to go on, or --overwrite to restart.")
        if earlier and not (self.overwrite or self.finished or (self.resume and unfinished)):
            raise InputError(
                f"{self.path} already holds a run ({earlier[0]}). Choose another --out, or add --overwrite."
            )
        shutil.rmtree(self.staging if self.resume else self.work, ignore_errors=True)
        try:
            self.staging.mkdir(parents=True)
        except OSError as error:
            raise InputError(f"Cannot write to {self.path} ({error.strerror}). Choose another --out.") from None

    def _move_in(self) -> None:
        contents = (self._complete / _CONTENTS).read_text().splitlines()
        for name in set(RESULTS) - set(contents):
            (self.path / name).unlink(missing_ok=True)
        # The config goes last: it marks a finished run.
        for name in sorted(contents, key=lambda name: name == "config.yaml"):
            if (self._complete / name).exists():
                (self._complete / name).replace(self.path / name)
        self.checkpoint.unlink(missing_ok=True)
        shutil.rmtree(self.work)
