"""Compiled loops for fits on the CPU. Plain torch stays the definition, and the path on a GPU.

Those that import Numba take seconds to compile, so only work that repays that wait is sent to them. Those that go
through ``scan`` take a fraction of a second.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

#: Series times intervals (or events) from which a fit uses the compiled loops.
LEAST_WORK = 50_000

_Part = TypeVar("_Part")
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


def in_threads(loop: Callable[[slice], _Part], rows: int, at_once: int) -> list[_Part]:
    """``loop`` over runs of the rows, on as many threads as torch has."""
    # An empty run comes first and here, so that compiling can be interrupted.
    first = loop(slice(0))
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return [first, *pool.map(loop, (slice(row, row + at_once) for row in range(0, rows, at_once)))]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
