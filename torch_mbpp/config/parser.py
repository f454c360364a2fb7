"""The parser that is made from a command's options. It checks flags, config keys and keywords alike."""

import re
from argparse import SUPPRESS, HelpFormatter
from typing import Any, Literal, get_args, get_origin, get_type_hints

import jsonargparse

from torch_mbpp.config.commands import COMMANDS, Command


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def make_parser(name: str) -> jsonargparse.ArgumentParser:
    command = COMMANDS[name]
    parser = jsonargparse.ArgumentParser(
        prog=f"mbpp {name}",
        usage=" ".join(["%(prog)s", *(key.upper() for key in command.positionals), "[options]"]),
        description=command.summary,
        epilog="To turn off a switch that a config or a saved run turned on, put no- before it: --no-cumulative.",
        exit_on_error=False,
        print_config=None,
        allow_abbrev=False,
        add_help=False,
        formatter_class=HelpFormatter,
    )
    for key, text in command.positionals.items():
        parser.add_argument(key, nargs="?", type=str, metavar=key.upper(), help=text)
    options = _options(command)
    sections: dict[str, Any] = {}
    for key in [*command.usual, *(key for key in options if key not in command.usual)]:
        title, arguments = options[key]
        title = "What most people need" if key in command.usual else title
        if title not in sections:
            sections[title] = parser.add_argument_group(title)
        sections[title].add_argument(flag(key), **arguments)
        if arguments.get("action") == "store_true":
            parser.add_argument(flag(f"no_{key}"), dest=key, action="store_false", default=False, help=SUPPRESS)
    parser.add_argument("-h", "--help", action="help", help=SUPPRESS)
    return parser


def _options(command: Command) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each option's section of the help, and its arguments for the parser."""
    config = {"type": str, "metavar": "FILE", "help": "A YAML file with a key for any of the flags."}
    options: dict[str, tuple[str, dict[str, Any]]] = {"config": ("options", config)}
    for group in command.groups:
        title, helps, defaults = (group.__doc__ or "").split(".")[0], _field_help(group), vars(group())
        for key, hint in get_type_hints(group).items():
            default = defaults[key]
            shown = " ".join(map(str, default)) if isinstance(default, list) else default
            text = helps[key] + f" Default: {shown}." * (bool(default) or (default == 0 and hint is not bool))
            options[key] = title, {"default": default, "help": text.replace("%", "%%"), **_kind(hint)}
    return options


def first_lines(error: jsonargparse.ArgumentError) -> str:
    return " ".join(str(error).split("Errors:")[0].split()[:40]).rstrip(".") + "."


def _kind(hint: Any) -> dict[str, Any]:
    if hint is bool:
        return {"action": "store_true"}
    if get_origin(hint) is list:
        return {"type": hint.__args__[0], "nargs": "*"}
    # Plain text, so that a column called "null" or "2020" is not read as YAML.
    kind: dict[str, Any] = {"type": str if hint == str | None else hint}
    for part in (hint, *get_args(hint)):
        if get_origin(part) is Literal:
            kind["metavar"] = "{" + ",".join(get_args(part)) + "}"
    return kind


def _field_help(group: type) -> dict[str, str]:
    entries = re.findall(r"^( +)(\w+): (.+(?:\n\1 +.+)*)", group.__doc__ or "", flags=re.MULTILINE)
    return {name: " ".join(text.replace("``", "").split()) for _, name, text in entries}
