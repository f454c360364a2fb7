"""Released names that now live in a later package. They load on first use, so they do not bind the order of imports."""

import importlib
from collections.abc import Callable
from typing import Any


def moved(module: str, **homes: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for ``module``. ``homes`` gives each name's module within the package."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"torch_mbpp.{homes[name]}"), name)

    return find
