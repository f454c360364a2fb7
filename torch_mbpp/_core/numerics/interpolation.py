"""Local polynomial interpolation in a table of equally spaced values."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.tensors import constant, windows

STENCIL = 6
_CENTRE = (STENCIL - 1) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(np.arange(STENCIL) - _CENTRE, increasing=True))


def interpolate(table: Tensor, position: Tensor, derivative: int = 0) -> Tensor:
    """Read ``table`` ``(1 or series, nodes)`` at fractional indices ``(1 or series, points)``, to sixth order."""
    rows = max(len(table), len(position))
    first = (position.detach().floor().long() - (STENCIL // 2 - 1)).clamp(0, table.shape[1] - STENCIL)
    offset = position - first - _CENTRE
    coefficients = constant(_TO_COEFFICIENTS, table) @ windows(table, STENCIL).mT
    first = first.expand(rows, -1)
    result = torch.zeros_like(offset)
    for power in range(STENCIL - 1, derivative - 1, -1):
        coefficient = coefficients[:, power].expand(rows, -1).gather(1, first)
        result = result * offset + math.perm(power, derivative) * coefficient
    return result
