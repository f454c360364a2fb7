"""The choice between code for a CPU, which does the least arithmetic, and for a GPU, which issues the fewest calls."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Not a ContextVar, which torch.compile cannot read and autograd's threads would not see.
_forced = False


def takes_gpu_path(device: torch.device) -> bool:
    return _forced or device.type != "cpu"


@contextmanager
def gpu_path(on: bool = True) -> Iterator[None]:
    """For tests and benchmarks: take the GPU's path on the CPU too, in the whole process."""
    global _forced
    before, _forced = _forced, on
    try:
        yield
    finally:
        _forced = before
