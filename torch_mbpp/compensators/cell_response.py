"""The impulse response of any kernel, from a grid of cells.

Each cell's events are spread evenly over it, which is second order; two grids are extrapolated to fourth.
"""

import math

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import Pieces
from torch_mbpp._core.numerics.convolution import convolve, resolvent
from torch_mbpp._core.numerics.interpolation import STENCIL, interpolate
from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp._core.numerics.scan import delay
from torch_mbpp._core.tensors import resize_time, running_total
from torch_mbpp.kernels import Kernel
from torch_mbpp.kernels.curve import Curve

_CELLS_WHEN_UNEVEN = 64


class CellResponse:
    """``cells`` per interval of an even grid, or in all for an uneven one; the second grid has twice as many.

    ``generations`` cuts the response off after so many.
    """

    def __init__(self, kernel: Kernel, grid: Grid, cells: int, generations: int | None = None) -> None:
        self.kernel, self.grid, self.cells, self.generations = kernel, grid, cells, generations
        self.width = (grid.widths if grid.even else torch.where(grid.end > 0, grid.end, 1)) / cells
        count = (grid.size if grid.even else 1) * cells + STENCIL
        coarse, fine = (self._solve(self.width / split, count * split, split) for split in (1, 2))
        self.children, self.once, self.twice = ((4 * f[:, ::2] - c) / 3 for c, f in zip(coarse, fine, strict=True))

    def at_edges(self, integrals: int) -> Tensor:
        return (self.once if integrals == 1 else self.twice)[:, : self.grid.size * self.cells + 1 : self.cells]

    def at(self, lags: Tensor, integrals: int) -> Tensor:
        position = lags / self.width
        # Later generations are smoother than the first, so only they are interpolated where the first is known.
        if integrals == 0:
            return (
                self.kernel.as_curve().density(lags) + interpolate(self.once - self.children, position, 1) / self.width
            )
        if integrals == 1 and self.kernel.as_curve().has_formula("integral"):
            return self.kernel.as_curve().integral(lags) + interpolate(self.once - self.children, position)
        return interpolate(self.once if integrals == 1 else self.twice, position)

    def _solve(self, width: Tensor, count: int, split: int) -> list[Tensor]:
        """Φ, ∫h and ∫∫h at the cells' edges."""
        mass, lean = cell_moments(self.kernel, width, count)
        weights = cell_weights(mass, lean)
        live = None
        if self.grid.even and self.grid.live is not None:
            live = torch.arange(count, device=width.device) < (self.grid.end / width).round() + STENCIL * split
        if self.generations is None:
            response = resolvent(weights, live)
            after_step = (response.cumsum(1) - 1) * width
        else:
            response = _power_sum(weights, self.generations, live)
            after_step = convolve(response, weights).cumsum(1) * width
        return [running_total(part) for part in (mass, convolve(response, mass), after_step)]


def cell_moments(kernel: Kernel, width: Tensor, count: int, degree: int = 1) -> list[Tensor]:
    """The kernel's mass in each cell, weighted by each power up to ``degree`` of the position in it, from 0 to 1."""
    curve = kernel.as_curve()
    if (cuts := curve.cuts(width * count)) is None:
        moments = _smooth_moments(curve, width, count, degree)
    else:
        edges = width * torch.arange(count + 1, dtype=width.dtype, device=width.device)
        # Cells that are a small part of a panel of the mesh need few nodes.
        moments = Pieces(edges, cuts).moments(curve.density, degree, order=6 if count < 512 else 4)
    if curve.has_formula("integral"):
        # Exact even where the density is infinite at 0.
        moments[0] = torch.cat([curve.integral(width), moments[0][:, 1:]], dim=1)
    return moments


def _smooth_moments(curve: Curve, width: Tensor, count: int, degree: int) -> list[Tensor]:
    near = min(count, 8)
    rules = [
        (0, 1, gauss_rule(5, width, halvings=30)),
        (1, near, gauss_rule(8, width)),
        (near, count, gauss_rule(3, width)),
    ]
    parts = []
    for first, last, (nodes, weights) in rules:
        if first < last:
            starts = torch.arange(first, last, dtype=width.dtype, device=width.device)
            density = curve.density(width[..., None] * (starts[:, None] + nodes))
            powers = torch.stack([weights * nodes**power for power in range(degree + 1)], dim=1)
            parts.append(density @ powers * width[..., None])
    return list(torch.cat(parts, dim=1).unbind(2))


def cell_weights(mass: Tensor, lean: Tensor) -> Tensor:
    """By lag, the children in a cell of an event spread evenly over another, from the first two cell moments."""
    return mass - lean + delay(lean)


def _power_sum(weights: Tensor, count: int, live: Tensor | None) -> Tensor:
    """δ + w + w∗w + ..., ``count`` terms in all, by doubling."""
    impulse = resize_time(torch.ones_like(weights[:, :1]), weights.shape[1])
    total, power = impulse, weights
    for digit in f"{count:b}"[1:]:
        total, power = total + convolve(power, total), convolve(power, power)
        if digit == "1":
            total, power = total + power, convolve(power, weights)
        if live is not None:
            total, power = torch.where(live, total, 0), torch.where(live, power, 0)
    return total


def cells_at(grid: Grid, level: int) -> int:
    return (1 if grid.even else _CELLS_WHEN_UNEVEN) << level


def finest_level(grid: Grid) -> int:
    """How often the cells may be doubled before memory and time run away."""
    return max(2, min(10, 17 - math.ceil(math.log2(grid.size)))) if grid.even else 11
