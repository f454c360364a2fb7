"""How long after an event its offspring come."""

import math

import torch
from torch import Tensor

from torch_mbpp.kernels.base import Kernel

_STEP, _FIRST, _LAST = 0.05, -25.0, 35.0
# A tail that is the mass less an integral is rounding below this share.
_ROUNDING = 1e-9


@torch.no_grad()
def mean_delay(kernel: Kernel) -> Tensor:
    """``(1 or series,)``: the integral of the tail, over the logarithm of the age. A heavy tail makes it infinite."""
    curve = kernel.as_curve()
    ages = torch.arange(_FIRST, _LAST, _STEP, dtype=kernel.dtype, device=kernel.device).exp()[None]
    later = curve.tail(ages) / curve.mass()
    parts = ages * (later if curve.has_formula("tail") else later.where(later > _ROUNDING, 0))
    last, fall = parts[:, -1], (parts[:, -2] / parts[:, -1]).log() / _STEP
    beyond = torch.where(last > 0, torch.where(fall > 1e-9, last / fall, math.inf), 0)
    return torch.trapezoid(parts, dx=_STEP) + beyond
