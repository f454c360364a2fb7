"""The settings that every compiled loop shares."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def compiled(function: Callable[..., Any], **more: Any) -> Any:
    """Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning."""
    options: dict[str, Any] = {
        "fastmath": {"reassoc", "contract", "arcp", "nsz"},
        "error_model": "numpy",
        "nogil": True,
        **more,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is no writable folder for the cache, so each process compiles for itself.
        return numba.njit(**options)(function)


def in_place(function: Callable[..., Any]) -> Any:
    """For a loop that allocates nothing. Counting references to its arrays would cost more than its short sums."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True)


def inner(function: Callable[..., Any], **more: Any) -> Any:
    """The same for one that only other loops call, which compiles sooner without an entry from Python."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, **more)


def as_written(function: Callable[..., Any]) -> Any:
    """An inner loop whose terms keep their order, because each step waits for the one before."""
    return inner(function, fastmath={"contract"})


@compiled
def logarithms(values: np.ndarray, out: np.ndarray) -> None:
    """log of positive, finite, normal numbers, in a form that vectorises. The C library's takes one at a time."""
    bits, out_bits = values.view(np.int64), out.view(np.int64)
    for i in range(len(values)):
        # Splitting at √½ puts the mantissa in [√½, √2).
        out_bits[i] = bits[i] - ((bits[i] - 0x3FE6A09E667F3BCD) >> 52 << 52)
    for i in range(len(values)):
        s = (out[i] - 1) / (out[i] + 1)
        q = s * s
        tail = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q / 19)))
        series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * tail))))
        out[i] = 2 * s * series + ((bits[i] - 0x3FE6A09E667F3BCD) >> 52) * 0.6931471805599453


@compiled
def sum_of_logarithms(values: np.ndarray, scratch: np.ndarray) -> float:
    """Of up to 1,000 positive, normal numbers: one log of their mantissas' product, and their exponents' sum."""
    bits, mantissas, exponent, product = values.view(np.int64), scratch.view(np.int64), 0, 1.0
    for i in range(len(values)):
        power = (bits[i] - 0x3FE6A09E667F3BCD) >> 52
        mantissas[i], exponent = bits[i] - (power << 52), exponent + power
    for i in range(len(values)):
        product *= scratch[i]
    return np.log(product) + exponent * 0.6931471805599453


@compiled
def exponentials(values: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """exp of numbers up to 0, in a form that vectorises. Below −200 it gives exp(−200)."""
    powers = scratch.view(np.int64)
    for i in range(len(values)):
        x = max(values[i], -200.0)
        k = np.floor(x * 1.4426950408889634 + 0.5)
        r = x - k * 0.6931471805599453
        # Taylor's series, with one multiplication and addition a term.
        tail = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r / 479001600)))
        middle = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * tail)))
        out[i] = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * middle)))
        powers[i] = (np.int64(k) + 1023) << 52
    for i in range(len(values)):
        out[i] *= scratch[i]
