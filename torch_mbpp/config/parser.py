"""The parser that is made from a command's options. It checks flags, config keys and keywords alike."""

import re
from argparse import SUPPRESS
from typing import Any, get_origin, get_type_hints

import jsonargparse

from torch_mbpp.config.commands import COMMANDS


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
    )
    for key, text in command.positionals.items():
        parser.add_argument(key, nargs="?", type=str, metavar=key.upper(), help=text)
    parser.add_argument("--config", type=str, metavar="FILE", help="A YAML file with a key for any of the flags.")
    for group in command.groups:
        section = parser.add_argument_group((group.__doc__ or "").splitlines()[0].rstrip("."))
        helps, defaults = _field_help(group), vars(group())
        for key, hint in get_type_hints(group).items():
            section.add_argument(flag(key), default=defaults[key], help=helps[key].replace("%", "%%"), **_kind(hint))
            if hint is bool:
                section.add_argument(flag(f"no_{key}"), dest=key, action="store_false", default=False, help=SUPPRESS)
    return parser


def first_lines(error: jsonargparse.ArgumentError) -> str:
    return " ".join(str(error).split("Errors:")[0].split()[:40]).rstrip(".") + "."


def _kind(hint: Any) -> dict[str, Any]:
    if hint is bool:
        return {"action": "store_true"}
    if get_origin(hint) is list:
        return {"type": hint.__args__[0], "nargs": "*"}
    # Plain text, so that a column called "null" or "2020" is not read as YAML.
    return {"type": str if hint == str | None else hint}


def _field_help(group: type) -> dict[str, str]:
    entries = re.findall(r"^( +)(\w+): (.+(?:\n\1 +.+)*)", group.__doc__ or "", flags=re.MULTILINE)
    return {name: " ".join(text.replace("``", "").split()) for _, name, text in entries}
