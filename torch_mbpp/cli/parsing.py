"""From flags and a YAML config to checked settings. A flag always wins over the config."""

import difflib
import re
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any, TypeVar, get_origin, get_type_hints

import jsonargparse
import yaml

from torch_mbpp.cli.commands import Command
from torch_mbpp.errors import InputError

Group = TypeVar("Group")


class Settings(dict[str, Any]):
    """Every setting of a command by its config key."""

    def group(self, kind: type[Group]) -> Group:
        return kind(**{entry.name: self[entry.name] for entry in fields(kind)})  # type: ignore[arg-type]


def parse(name: str, command: Command, words: list[str]) -> Settings:
    parser = _parser(name, command)
    try:
        config = parser.parse_args(words).config
        given = _read_config(Path(config), command) if config else {}
        try:
            from_config = parser.parse_object(given)
        except jsonargparse.ArgumentError as error:
            raise InputError(f"In {config}: {_first_lines(error)}") from None
        values = parser.parse_args(words, namespace=from_config).as_dict()
    except jsonargparse.ArgumentError as error:
        raise InputError(f"{_first_lines(error)} See mbpp {name} --help.") from None
    for key in command.positionals:
        values[key] = values.get(key) or given.get(key)
        if values[key] is None and key not in command.optional:
            raise InputError(f"{key.upper()} is missing: {command.positionals[key]} See mbpp {name} --help.")
    if "out" in values and not values["out"]:
        raise InputError("--out is missing. Say where the results go.")
    return Settings(values)


def config_text(data: str | Path | None, *groups: Any) -> str:
    """A config that repeats the run."""
    values = {"data": str(data)} if data else {}
    for group in groups:
        values |= asdict(group)
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def _parser(name: str, command: Command) -> jsonargparse.ArgumentParser:
    parser = jsonargparse.ArgumentParser(
        prog=f"mbpp {name}",
        usage=" ".join(["%(prog)s", *(key.upper() for key in command.positionals), "[options]"]),
        description=command.summary,
        exit_on_error=False,
        print_config=None,
        allow_abbrev=False,
    )
    for key, text in command.positionals.items():
        parser.add_argument(key, nargs="?", type=str, metavar=key.upper(), help=text)
    parser.add_argument("--config", type=str, metavar="FILE", help="A YAML file with a key for any of the flags.")
    for group in command.groups:
        section = parser.add_argument_group(group.__doc__.splitlines()[0].rstrip("."))  # type: ignore[union-attr]
        helps, hints = _field_help(group), get_type_hints(group)
        for entry in fields(group):
            default = entry.default if entry.default_factory is MISSING else entry.default_factory()
            kind: dict[str, Any] = {"type": hints[entry.name]}
            if hints[entry.name] is bool:
                kind = {"action": "store_true"}
            elif get_origin(hints[entry.name]) is list:
                kind = {"type": hints[entry.name].__args__[0], "nargs": "*"}
            elif hints[entry.name] == str | None:
                # Plain text, so that a column called "null" or "2020" is not read as YAML.
                kind = {"type": str}
            text = helps[entry.name].replace("%", "%%")
            section.add_argument(f"--{entry.name.replace('_', '-')}", default=default, help=text, **kind)
    return parser


def _field_help(group: type) -> dict[str, str]:
    entries = re.findall(r"^( +)(\w+): (.+(?:\n\1 +.+)*)", group.__doc__ or "", flags=re.MULTILINE)
    return {name: " ".join(text.replace("``", "").split()) for _, name, text in entries}


class _StrictLoader(yaml.SafeLoader):
    """YAML would let a repeated key silently replace the first, and turn a date into an object."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        keys = [key.value for key, _ in node.value]
        for key, _ in node.value:
            if keys.count(key.value) > 1:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_StrictLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def _read_config(path: Path, command: Command) -> dict[str, Any]:
    try:
        content = yaml.load(path.expanduser().read_bytes(), _StrictLoader) or {}
    except OSError as error:
        raise InputError(f"Cannot read the config {path} ({error.strerror}). Check the path.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of 'key: value', not {content!r:.60}.")
    hints = dict.fromkeys(command.positionals, str) | {
        k: v for g in command.groups for k, v in get_type_hints(g).items()
    }
    values = {}
    for written, value in content.items():
        key = str(written).replace("-", "_")
        if key not in hints:
            close = difflib.get_close_matches(key, hints, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(hints)}."
            raise InputError(f"{path} has the unknown key {written!r}. {remedy}")
        if value is not None:
            is_list = get_origin(hints[key]) is list
            values[key] = [value] if is_list and not isinstance(value, list) else value
    return values


def _first_lines(error: Exception) -> str:
    return " ".join(" ".join(str(error).split("Errors:")[0].split()).split()[:40]).rstrip(".") + "."
