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
def exponentials(values: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """exp of numbers up to 0, in a form that vectorises. Below −200 it gives exp(−200)."""
    powers = scratch.view(np.int64)
    for i in range(len(values)):
        x = max(values[i], -200.0)
        k = np.floor(x * 1.4426950408889634 + 0.5)
        r = x - k * 0.6931471805599453
        tail = 1 + r / 7 * (1 + r / 8 * (1 + r / 9 * (1 + r / 10 * (1 + r / 11 * (1 + r / 12)))))
        out[i] = 1 + r * (1 + r / 2 * (1 + r / 3 * (1 + r / 4 * (1 + r / 5 * (1 + r / 6 * tail)))))
        powers[i] = (np.int64(k) + 1023) << 52
    for i in range(len(values)):
        out[i] *= scratch[i]
