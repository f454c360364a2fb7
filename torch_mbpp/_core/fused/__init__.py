"""Loops compiled by Numba for large fits on the CPU. Plain torch stays the definition, and the path on a GPU.

The submodules import Numba and compile on first use, so only work that repays that wait is sent to them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from torch import Tensor

#: Series times intervals (or events) from which a fit uses the compiled loops.
LEAST_WORK = 50_000

_enabled = ContextVar("fused", default=False)


@contextmanager
def enabled(on: bool) -> Iterator[None]:
    token = _enabled.set(on)
    try:
        yield
    finally:
        _enabled.reset(token)


def is_enabled() -> bool:
    return _enabled.get()


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
