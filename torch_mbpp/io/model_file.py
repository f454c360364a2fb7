"""``model.pt``: tensors and builtins under a format version, so that opening it runs no code."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from torch_mbpp import __version__
from torch_mbpp.errors import InputError

FORMAT_VERSION = 2
MODEL_FILE = "model.pt"


def write_model_file(content: dict[str, Any], folder: Path) -> None:
    """An earlier file is replaced only once the new one is whole."""
    partial = folder / f".{MODEL_FILE}.{os.getpid()}"
    try:
        with partial.open("wb") as file:
            torch.save({"format_version": FORMAT_VERSION, "library_version": __version__, **content}, file)
        partial.replace(folder / MODEL_FILE)
    finally:
        partial.unlink(missing_ok=True)


def read_model_file(folder: str | Path) -> dict[str, Any]:
    path = Path(folder).expanduser() / MODEL_FILE
    if not path.is_file():
        raise InputError(f"There is no {MODEL_FILE} in {folder}. Give the --out folder of a finished run.")
    try:
        # torch does not check the archive's checksums, so a flipped byte would load as a wrong number.
        with zipfile.ZipFile(path) as archive:
            if broken := archive.testzip():
                raise zipfile.BadZipFile(f"wrong checksum in {broken}")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, ValueError, OSError) as error:
        reason = "it holds more than plain data" if isinstance(error, pickle.UnpicklingError) else error
        raise InputError(f"{path} is damaged or is not a saved model ({reason}). Restore it or fit again.") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} was not saved by torch_mbpp: it has no format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, but this release reads up to format {FORMAT_VERSION}. Upgrade torch_mbpp."
        )
    return content
