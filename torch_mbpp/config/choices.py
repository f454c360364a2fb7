"""Looking a name up."""

from collections.abc import Mapping
from typing import TypeVar

from torch_mbpp.errors import InputError

Choice = TypeVar("Choice")


def choose(choices: Mapping[str, Choice], name: str, kind: str) -> Choice:
    if name not in choices:
        raise InputError(f"Unknown {kind} {name!r}. Choose one of {list(choices)}.")
    return choices[name]
