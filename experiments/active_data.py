"""The ACTIVE videos that experiments run on."""

from functools import cache

import numpy as np

import torch_mbpp as mb
from experiments.runner import shared_file

TRAIN, HORIZON = 90, 30


@cache
def videos(data: str, driver: str, count: int | None = None) -> mb.Panel:
    """The file's videos, or ``count`` of them spread evenly over it."""
    if count is None:
        return mb.read_active(shared_file(data), driver)
    panel = videos(data, driver)
    return panel.select(np.linspace(0, len(panel) - 1, min(count, len(panel))).astype(int))
