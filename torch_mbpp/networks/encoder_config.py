"""Building an encoder from a ``class_path`` and ``init_args``."""

import importlib
import inspect
import json
from collections.abc import Mapping
from typing import Any

from torch import nn

from torch_mbpp.errors import InputError
from torch_mbpp.networks.encoders import RecurrentEncoder, WindowEncoder

_PACKAGE = "torch_mbpp.networks"
_BUILT_IN: dict[str, type[nn.Module]] = {f"{_PACKAGE}.{k.__name__}": k for k in (WindowEncoder, RecurrentEncoder)}


def resolve_encoder(config: str | Mapping[str, Any]) -> dict[str, Any]:
    """The user's config in full. A built-in encoder's defaults are written out, since a release may change them."""
    path, arguments = _parts(config)
    if path in _BUILT_IN:
        defaults = inspect.signature(_BUILT_IN[path]).parameters
        arguments = {name: parameter.default for name, parameter in defaults.items()} | arguments
    return {"class_path": path, "init_args": arguments}


def build_encoder(config: Mapping[str, Any]) -> nn.Module:
    """Imports what the config names, so the config must come from the user."""
    path, arguments = _parts(config)
    kind = _BUILT_IN.get(path) or _imported(path)
    try:
        inspect.signature(kind).bind(**arguments)
    except TypeError as error:
        raise InputError(f"The init_args {arguments} do not suit {path}: {error}.") from None
    return kind(**arguments)


def rebuild_encoder(saved: Mapping[str, Any], named: str | Mapping[str, Any] | None) -> nn.Module:
    """From a file's config, which may choose only a built-in class or the one that the user has ``named``."""
    path, arguments = _parts(saved)
    if named is None and path not in _BUILT_IN:
        raise InputError(
            f"The network was trained with the encoder {path!r}, which is not built in, and a saved model may not "
            "choose code to run. If you trust that class, name it: --encoder CLASS_PATH, or encoder= in Python."
        )
    if named is not None:
        named_path, named_arguments = _parts(named)
        if named_path != path or arguments | named_arguments != arguments:
            raise InputError(f"The network was trained with the encoder {dict(saved)}, not {named!r}. Name that one.")
    return build_encoder(saved)


def _parts(config: str | Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    given = dict(config) if isinstance(config, Mapping) else {"class_path": config}
    path, arguments = given.pop("class_path", f"{_PACKAGE}.WindowEncoder"), given.pop("init_args", None) or {}
    if given or not isinstance(path, str) or not isinstance(arguments, dict):
        raise InputError(f"encoder must look like {{class_path: NAME, init_args: {{width: 64}}}}, not {config!r}.")
    try:
        arguments = json.loads(json.dumps(arguments))
    except TypeError:
        raise InputError(f"The encoder's init_args must be numbers, text or lists of them, not {arguments}.") from None
    name = f"{_PACKAGE}.{path.removeprefix(f'{_PACKAGE}.encoders.')}"
    return name if name in _BUILT_IN else path, arguments


def _imported(path: str) -> type[nn.Module]:
    module, _, name = path.rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import the encoder {path!r} ({error}). Use WindowEncoder, RecurrentEncoder, or module.Class "
            "for a class on PYTHONPATH."
        ) from None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"The encoder {path!r} is not a subclass of torch.nn.Module. Name one that is.")
    return kind
