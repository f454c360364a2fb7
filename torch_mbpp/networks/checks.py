"""Checks of a network's and its training's settings."""

from numbers import Integral, Real

from torch_mbpp.errors import InputError


def check_sizes(least: int = 1, /, **sizes: int) -> None:
    for name, size in sizes.items():
        if not isinstance(size, Integral) or size < least:
            raise InputError(f"{name} must be a whole number, at least {least}, but got {size!r}.")


def check_fractions(**fractions: float) -> None:
    for name, fraction in fractions.items():
        if not isinstance(fraction, Real) or not 0 <= fraction < 1:
            raise InputError(f"{name} must be at least 0 and below 1, but got {fraction!r}.")
