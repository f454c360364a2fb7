"""What the work of a command is given, and what it gives back."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch_mbpp.config.commands import COMMANDS
from torch_mbpp.config.options import OutputOptions
from torch_mbpp.config.settings import Settings
from torch_mbpp.io.folder import RunFolder


@dataclass
class Job:
    """A run under way. The work writes its files to ``folder.staging``.

    Attributes:
        say: Tells the user a line, unless it is empty.
        idle: The options that were found to have no effect.
        notes: Lines on how the work was done, which follow its result.
    """

    settings: Settings
    folder: RunFolder
    say: Callable[[str], None]
    idle: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    @property
    def keeps_files(self) -> bool:
        """Without ``out`` the folder is temporary, and a report or a model file would be made in vain."""
        return bool(self.settings["out"])

    def note(self, *lines: str) -> None:
        self.notes += filter(None, lines)

    def settle(self, **values: Any) -> None:
        """Record what was chosen for the user, so that the config repeats it."""
        self.settings = self.settings.updated(**values)

    def config(self) -> dict[str, Any]:
        """Every setting that repeats the run. Data that are no file cannot be named."""
        takes, config = COMMANDS[self.settings.command], {}
        for key, default in takes.defaults.items():
            value = default if key in self.idle else self.settings[key]
            if key not in takes.positionals and not (key == "neighbours" and value):
                config[key] = value
            elif isinstance(value, str | os.PathLike):
                config[key] = str(Path(value).expanduser().resolve())
        return {key: value for key, value in config.items() if key not in vars(OutputOptions())}


@dataclass(frozen=True)
class Outcome:
    """``metrics`` go to ``metrics.json``. ``lines`` are said once the results are safe, and ``method`` after them."""

    result: object
    metrics: dict[str, Any]
    lines: list[str]
    method: list[str] = field(default_factory=list)
