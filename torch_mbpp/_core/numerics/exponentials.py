"""The functions φ₁(z) = (eᶻ − 1)/z, φ₂(z) = (eᶻ − 1 − z)/z², ..., which are smooth at 0, gradients included."""

import math

import torch
from torch import Tensor

from torch_mbpp._core.devices import takes_gpu_path

_SERIES_RADIUS = 0.1
_SERIES_TERMS = 9


def phi(z: Tensor, order: int) -> list[Tensor]:
    """``[φ₁(z), ..., φ_order(z)]`` for real or complex ``z``."""
    near = z.abs() < _SERIES_RADIUS
    # Each branch sees only arguments that it handles, or the unused one would leak NaN into gradients.
    small, large = torch.where(near, z, 0), torch.where(near, 1, z)

    series = [_series(small, order)]
    direct = [large.expm1() / large]
    for k in range(1, order):
        series.insert(0, series[0] * small + 1 / math.factorial(order - k))
        direct.append((direct[-1] - 1 / math.factorial(k)) / large)
    return [torch.where(near, *pair) for pair in zip(series, direct, strict=True)]


def _series(z: Tensor, order: int) -> Tensor:
    # The derivative of a running product would read from the device.
    if takes_gpu_path(z.device) and not z.requires_grad:
        divisors = torch.arange(order + 1, order + 1 + _SERIES_TERMS, device=z.device)
        return ((z[..., None] / divisors).cumprod(-1).sum(-1) + 1) / math.factorial(order)
    top = z / math.factorial(order + _SERIES_TERMS)
    for power in range(_SERIES_TERMS - 1, 0, -1):
        top = (top + 1 / math.factorial(order + power)) * z
    return top + 1 / math.factorial(order)


def phi1(z: Tensor) -> Tensor:
    """φ₁ alone. It loses no digits near 0, so a short series does; that matters on a value per event."""
    near = z.abs() < 1e-3
    small, large = torch.where(near, z, 0), torch.where(near, 1, z)
    series = 1 + small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small / 120)))
    return torch.where(near, series, large.expm1() / large)


def exp_slope(x: Tensor, y: Tensor) -> Tensor:
    """The divided difference (eˣ − eʸ)/(x − y) of complex numbers, also where they meet."""
    larger = x.real >= y.real
    high, low = torch.where(larger, x, y), torch.where(larger, y, x)
    return high.exp() * phi1(low - high)


def exp_curvature(x: Tensor, y: Tensor) -> Tensor:
    """The second divided difference of exp at 0, x and y, also where any of them meet."""
    larger = x.abs() >= y.abs()
    outer, inner = torch.where(larger, x, y), torch.where(larger, y, x)
    near = outer.abs() < _SERIES_RADIUS
    direct = (exp_slope(outer, inner) - phi1(inner)) / torch.where(near, 1, outer)

    outer, inner = torch.where(near, outer, 0), torch.where(near, inner, 0)
    power = symmetric = torch.ones_like(outer)
    series = symmetric / 2
    for degree in range(1, _SERIES_TERMS + 1):
        power = power * inner
        symmetric = symmetric * outer + power
        series = series + symmetric / math.factorial(degree + 2)
    return torch.where(near, series, direct)
