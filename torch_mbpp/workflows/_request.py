"""What a run was asked to do, so that ``resume`` can tell the same run from another."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from torch_mbpp.config.commands import COMMANDS
from torch_mbpp.config.options import OutputOptions
from torch_mbpp.config.settings import Settings
from torch_mbpp.config.table_options import SIDE_FILES, TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.io.model_file import MODEL_FILE, read_model_file
from torch_mbpp.io.record import Record, digest, unrecorded_run
from torch_mbpp.io.sources import as_panel, locate

#: The config of an unrecorded run holds what was chosen for these, and not what was asked.
_CHOSEN = ("loss_options", "origins", "baselines", "context", "encoder")


def input_files(settings: Settings) -> dict[str, Path]:
    """By the key that names each."""
    named = {key: settings.given.get(key) for key in ("data", "run", "neighbours", *SIDE_FILES)}
    paths = {key: Path(value).expanduser() for key, value in named.items() if isinstance(value, str | os.PathLike)}
    if "data" in paths:
        paths["data"] = locate(settings["data"])
    if "run" in paths:
        paths["run"] /= MODEL_FILE
    return paths


def request_of(settings: Settings) -> dict[str, Any]:
    """Every setting that bears on the results. Inputs stand as digests, so they may move but not change."""
    # A fit comes out the same on any devices.
    ignored = {*vars(OutputOptions()), *(["trainer"] if settings.command == "fit" else [])}
    asked = {key: settings[key] for key in COMMANDS[settings.command].defaults if key not in ignored}
    files = input_files(settings)
    if asked.get("data") is not None and "data" not in files:
        asked["data"] = _digest_in_memory(asked["data"])
    # A pipe can be read only once, so it matches nothing.
    asked |= {key: digest(path) if path.is_file() else os.urandom(8).hex() for key, path in files.items()}
    return as_json({"command": settings.command, **asked})


def as_json(values: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(values, default=str))


def differences(settings: Settings, asked: dict[str, Any], folder: Path) -> list[str]:
    """The keys in which the run in ``folder`` differs. A value may be as it was asked then, or as it was resolved."""
    if (then := Record.read(folder).request) is None:
        return _unrecorded_differences(settings, asked, folder)
    if then["asked"]["command"] != settings.command:
        return ["command"]
    # An option that came later than the run had its default.
    before = as_json(COMMANDS[settings.command].defaults) | then["asked"]
    return [key for key, value in asked.items() if value not in (before[key], then["resolved"].get(key, before[key]))]


def _unrecorded_differences(settings: Settings, asked: dict[str, Any], folder: Path) -> list[str]:
    command, config = unrecorded_run(folder) or (None, {})
    if command != {"demo": "fit"}.get(settings.command, settings.command):
        return ["command"]
    config, files = as_json(config), input_files(settings)
    defaults = as_json(COMMANDS[settings.command].defaults)

    def differs(key: str) -> bool:
        if key == "data" and (folder / MODEL_FILE).is_file():
            saved = read_model_file(folder)["run"]["fingerprint"]
            return fingerprint(as_panel(settings["data"], settings.group(TableOptions))) != saved
        if key in files:
            return Path(settings[key]).expanduser().resolve() != Path(config.get(key) or "").expanduser().resolve()
        if command == "backtest" and key in ("train", "step"):
            origins = config["origins"]
            return asked[key] not in (None, origins[0] if key == "train" else _step(origins, asked[key]))
        if asked[key] == defaults[key] and (key in _CHOSEN or defaults[key] == "auto" or command == "forecast"):
            return False
        if key == "encoder" and isinstance(asked[key], str) and isinstance(config[key], dict):
            return not config[key]["class_path"].endswith(asked[key])
        return key in config and asked[key] != config[key]

    return [key for key in asked if key != "command" and differs(key)]


def _step(origins: list[int], otherwise: int | None) -> int | None:
    return origins[1] - origins[0] if len(origins) > 1 else otherwise


def _digest_in_memory(data: Any) -> str:
    if (pandas := sys.modules.get("pandas")) and isinstance(data, pandas.DataFrame | pandas.Series):
        frame = pandas.DataFrame(data)
        try:
            rows = pandas.util.hash_pandas_object(frame)
        except TypeError:  # A cell holds a list.
            rows = pandas.util.hash_pandas_object(frame.astype(str))
        return fingerprint(list(frame.columns), rows.to_numpy())
    return fingerprint(data if isinstance(data, Panel) else Panel(data))
