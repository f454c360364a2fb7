"""From a command line to settings. A flag always wins over the config."""

from pathlib import Path

import jsonargparse

from torch_mbpp.config.commands import COMMANDS
from torch_mbpp.config.parser import first_lines, make_parser
from torch_mbpp.config.settings import Settings, read_config
from torch_mbpp.errors import InputError


def parse(name: str, words: list[str]) -> tuple[Settings, Path | None]:
    """The settings, and the config file if there is one."""
    parser = make_parser(name)

    def flags(**config: object) -> dict[str, object]:
        found = parser.parse_args(words, namespace=jsonargparse.Namespace(**config), defaults=False).as_dict()
        return {key: value for key, value in found.items() if value is not None or key not in positionals}

    positionals = COMMANDS[name].positionals
    try:
        direct = flags()
        file = str(direct.pop("config", ""))
        config = read_config(name, file)
        # Again, because a flag such as --trainer.devices changes one entry of the config's section.
        merged = flags(**{key: value for key, value in config.items() if isinstance(value, dict)})
    except jsonargparse.ArgumentError as error:
        raise InputError(f"{first_lines(error)} See mbpp {name} --help.") from None
    settings = Settings(name, config | {key: merged[key] for key in direct}, frozenset(direct))
    settings.require_positionals()
    if "out" in COMMANDS[name].types and not settings["out"]:
        raise InputError("--out is missing. Say where the results go.")
    return settings, Path(file) if file else None
