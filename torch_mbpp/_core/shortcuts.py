"""A fast path holds only for the mathematics that it was written for."""

from collections.abc import Iterable


def definer(cls: type, name: str) -> type:
    """The class that ``cls`` takes an attribute from."""
    return next(parent for parent in cls.__mro__ if name in vars(parent))


def is_users(cls: type, name: str) -> bool:
    """Whether ``cls`` takes an attribute from outside the library."""
    return not definer(cls, name).__module__.startswith("torch_mbpp.")


def outdates(cls: type, definition: str, shortcut: str) -> bool:
    """Whether ``cls`` takes ``definition`` from a class that the writer of ``shortcut`` could not know."""
    return cls.__mro__.index(definer(cls, definition)) < cls.__mro__.index(definer(cls, shortcut))


def drop_outdated(cls: type, base: type, definition: str, shortcuts: Iterable[str]) -> None:
    """Put the general forms of ``base`` in place of the shortcuts that ``cls`` has outdated."""
    for name in shortcuts:
        if definer(cls, name) is not base and outdates(cls, definition, name):
            setattr(cls, name, vars(base)[name])
