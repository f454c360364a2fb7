"""The settings that every compiled loop shares."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def compiled(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning."""
    options: dict[str, Any] = {
        "fastmath": {"reassoc", "contract", "arcp", "nsz"},
        "error_model": "numpy",
        "nogil": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is no writable folder for the cache, so each process compiles for itself.
        return numba.njit(**options)(function)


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
