"""A run folder whose files appear whole or not at all, and in which the user's own files are never touched."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from filelock import FileLock, Timeout

from torch_mbpp.errors import InputError
from torch_mbpp.io.record import RECORD_FILE, Record, digest


class RunFolder:
    """Entering checks and locks the folder. Results are written to ``staging``, and :meth:`publish` moves them in.

    Attributes:
        work: Holds checkpoints and logs until the run ends, so that an interrupted run can resume.
        finished: Whether ``resume`` found a run that had already ended.
        waiting: Whether ``resume`` found results that are complete but not in place, for :meth:`move_in`.
    """

    def __init__(
        self, path: str | Path, overwrite: bool = False, resume: bool = False, inputs: Iterable[Path] = ()
    ) -> None:
        self.path, self.overwrite, self.resume = Path(path).expanduser(), overwrite, resume
        # In full, since libraries take a relative path such as run-01:43 for a URI.
        self.work = self.path.absolute() / ".unfinished"
        self.staging, self.complete = self.work / "staging", self.work / "complete"
        self.checkpoint = self.work / "checkpoint.ckpt"
        self.log = self.work / "log" / "metrics.csv"
        self.finished = self.waiting = False
        self._replaced = self.work / "replaced"
        self._lock = FileLock(self.path / ".lock", timeout=0)
        self._inputs: list[Path] = []
        self.protect(inputs)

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
        if not (self.checkpoint.exists() or self.complete.exists()):
            shutil.rmtree(self.work, ignore_errors=True)
        self._lock.release()
        if not self._existed and {entry.name for entry in self.path.iterdir()} <= {".lock"}:
            shutil.rmtree(self.path, ignore_errors=True)

    def protect(self, inputs: Iterable[Path]) -> None:
        """The run reads these files, so it may not replace or delete them, even if an earlier run wrote them."""
        for path in inputs:
            if path.resolve().is_relative_to(self.work.resolve()):
                raise InputError(f"{path} is in {self.work}, which a run clears. Move it, or choose another --out.")
            self._inputs.append(path)

    def taken(self, names: Iterable[str]) -> list[str]:
        """Those of ``names`` that are in the folder, and are not this run's to replace."""
        present = {name for name in names if os.path.lexists(self.path / name)}
        return sorted(present - self._replaceable()) if present else []

    def is_same_input(self, name: str, content: bytes) -> bool:
        """An input that the run would write again, byte for byte, can stay where it is."""
        return self._is_input(name) and (self.path / name).read_bytes() == content

    def require_free(self, names: Iterable[str], then: str = "") -> None:
        for name in self.taken(names):
            why = "is an input of this run" if self._is_input(name) else "is not as any run wrote it"
            raise InputError(
                f"{self.path / name} has the name of a result, but {why}, so it is never replaced. "
                f"Move or rename it{then}, or choose another --out."
            )

    def publish(self, request: dict[str, Any] | None = None) -> None:
        """One rename marks the results complete, so that ``resume`` finds them if they cannot be moved in."""
        Record({entry.name: digest(entry) for entry in self.staging.iterdir()}, request).write(self.staging)
        shutil.rmtree(self.complete, ignore_errors=True)
        self.staging.rename(self.complete)
        self.move_in()

    def move_in(self) -> None:
        """Swap the earlier run's files for the complete ones: all of them, or none."""
        record = Record.read(self.complete)
        incoming = record.files
        same = {name for name in incoming if self._is_input(name) and digest(self.path / name) == incoming[name]}
        names = sorted(incoming.keys() - same)
        self.require_free(names, then=" and add --resume to get the finished results")
        disowned = same - Record.read(self.path).files.keys()
        name = RECORD_FILE
        try:
            outgoing = sorted(self._replaceable())
            if disowned:
                Record({key: incoming[key] for key in incoming.keys() - disowned}, record.request).write(self.complete)
            self._replaced.mkdir(exist_ok=True)
            for name in outgoing:
                (self.path / name).replace(self._replaced / name)
            # The record goes last: once it is in, the swap has happened.
            for name in (*names, RECORD_FILE):
                (self.complete / name).replace(self.path / name)
        except OSError as error:
            self._recover()
            raise OSError(
                error.errno,
                f"Cannot replace {self.path / name} ({error.strerror}). The folder is as it was, and the new results "
                "are kept. Close any program that has the file open, and add --resume.",
            ) from None
        except BaseException:
            self._recover()
            raise
        self._recover()

    def _recover(self) -> None:
        """Undo a swap that was cut short, or clear up after one that was not."""
        if not self._replaced.exists():
            return
        if not (self.complete / RECORD_FILE).exists():
            self.checkpoint.unlink(missing_ok=True)
            shutil.rmtree(self.work, ignore_errors=True)
            return
        for name in Record.read(self.complete).intact(self.path):
            if not (self.complete / name).exists():
                (self.path / name).replace(self.complete / name)
        for earlier in self._replaced.iterdir():
            if not os.path.lexists(self.path / earlier.name):
                earlier.replace(self.path / earlier.name)
        shutil.rmtree(self._replaced)

    def _record_unrecorded_results(self) -> None:
        """The first release listed its complete results in ``.contents``, and may have moved some in."""
        if (contents := self.complete / ".contents").exists():
            names = {Path(line).name for line in contents.read_text().splitlines()}
            for name in names:
                if (self.path / name).exists() and not (self.complete / name).exists():
                    shutil.copyfile(self.path / name, self.complete / name)
                    if not self._is_input(name):
                        (self.path / name).unlink()
            Record({n: digest(self.complete / n) for n in names if (self.complete / n).exists()}).write(self.complete)
            contents.unlink()

    def _prepare(self) -> None:
        self._recover()
        self._record_unrecorded_results()
        complete = (self.complete / RECORD_FILE).exists()
        unfinished = complete or self.checkpoint.exists()
        earlier = sorted(Record.read(self.path).intact(self.path))
        self.waiting = self.resume and complete
        self.finished = self.resume and bool(earlier) and not unfinished and not self.overwrite
        if unfinished and not (self.resume or self.overwrite):
            raise InputError(f"{self.path} holds an interrupted run. Add --resume to go on, or --overwrite to restart.")
        if earlier and not (self.overwrite or self.resume):
            raise InputError(
                f"{self.path} already holds a run ({earlier[0]}). Choose another --out, or add --overwrite."
            )
        shutil.rmtree(self.staging if self.resume else self.work, ignore_errors=True)
        try:
            self.staging.mkdir(parents=True)
        except OSError as error:
            raise InputError(f"Cannot write to {self.path} ({error.strerror}). Choose another --out.") from None

    def _replaceable(self) -> set[str]:
        return {name for name in Record.read(self.path).intact(self.path) if not self._is_input(name)}

    def _is_input(self, name: str) -> bool:
        path = self.path / name
        return path.exists() and any(source.exists() and source.samefile(path) for source in self._inputs)
