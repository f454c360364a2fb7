"""From a YAML config and keywords to checked settings that know which of them were given."""

import datetime
import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self, TypeVar, get_args, get_origin

import jsonargparse
import yaml

from torch_mbpp.config.commands import COMMANDS
from torch_mbpp.config.parser import first_lines, make_parser
from torch_mbpp.errors import InputError

Group = TypeVar("Group")


@dataclass(frozen=True)
class Settings:
    """The settings of a command, by config key.

    Attributes:
        command: Its name.
        given: Only what a flag, a keyword or the config gave, even where that is the default.
        direct: The keys that a flag or a keyword gave.
    """

    command: str
    given: Mapping[str, Any]
    direct: frozenset[str] = frozenset()

    def __getitem__(self, key: str) -> Any:
        return self.given[key] if key in self.given else COMMANDS[self.command].defaults[key]

    def require_positionals(self) -> None:
        takes = COMMANDS[self.command]
        for key, text in takes.positionals.items():
            if self[key] is None and key not in takes.optional:
                raise InputError(f"{key.upper()} is missing: {text} See mbpp {self.command} --help.")

    def group(self, kind: type[Group]) -> Group:
        names = {entry.name for entry in fields(kind)}  # type: ignore[arg-type]
        return kind(**{key: value for key, value in self.given.items() if key in names})

    def over(self, saved: Mapping[str, Any]) -> Self:
        """With ``saved`` in place of the defaults."""
        return replace(self, given={**saved, **self.given})

    def updated(self, **values: Any) -> Self:
        return replace(self, given={**self.given, **values})


def gather(command: str, config: str | os.PathLike[str] | None, keywords: Mapping[str, Any]) -> Settings:
    """A keyword wins over its key in the config."""
    direct = checked(command, keywords, f"The call to {command}")
    return Settings(command, read_config(command, config) | direct, frozenset(direct))


def read_config(command: str, config: str | os.PathLike[str] | None) -> dict[str, Any]:
    if not config:
        return {}
    try:
        content = yaml.load(Path(config).expanduser().read_bytes(), _StrictLoader) or {}
    except OSError as error:
        raise InputError(f"Cannot read the config {config} ({error.strerror}). Check the path.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{config} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{config} must hold lines of 'key: value', not {content!r:.60}.")
    return checked(command, content, str(config))


def checked(command: str, values: Mapping[Any, Any], source: str) -> dict[str, Any]:
    """``None`` clears an option that may be empty, and otherwise counts as not given."""
    takes = COMMANDS[command]
    hints, defaults = dict.fromkeys(takes.positionals, str) | takes.types, takes.defaults
    plain, cleared = {}, dict[str, Any]()
    for written, value in values.items():
        key = str(written).replace("-", "_")
        if key not in hints:
            close = difflib.get_close_matches(key, hints, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(hints)}."
            raise InputError(f"{source} has the unknown key {written!r}. {remedy}")
        if value is not None:
            plain[key] = _shaped(_plain(value, key), hints[key])
        elif defaults[key] is None and key not in takes.positionals:
            cleared[key] = None
    try:
        return make_parser(command).parse_object(plain, defaults=False).as_dict() | cleared
    except jsonargparse.ArgumentError as error:
        raise InputError(f"{source}: {first_lines(error)}") from None


def _plain(value: Any, key: str) -> Any:
    """As YAML would hold it, since every setting goes into the run's config."""
    if isinstance(value, os.PathLike | datetime.date):
        return str(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(name, key): _plain(part, key) for name, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(part, key) for part in value]
    if isinstance(value, str | int | float | None):
        return value
    raise InputError(
        f"{key} takes names and numbers, as a config does, not a {type(value).__name__}. Name a class as "
        "{'class_path': ...} where one is allowed, or give your own modules to torch_mbpp.fit."
    )


def _shaped(value: Any, hint: Any) -> Any:
    """One item stands for a list of it, a number for its text, and YAML's reading of on or off for that word."""
    if isinstance(value, bool) and "on" in get_args(hint):
        return "on" if value else "off"
    if get_origin(hint) is list:
        return [_shaped(item, hint.__args__[0]) for item in (value if isinstance(value, list) else [value])]
    return str(value) if hint in (str, str | None) and type(value) in (int, float) else value


class _StrictLoader(yaml.SafeLoader):
    """YAML would let a repeated key silently replace the first, and turn a date into an object."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        keys = [key.value for key, _ in node.value]
        for key, _ in node.value:
            if keys.count(key.value) > 1:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_StrictLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
