"""The impulse response of a mixture of exponentials, by inverting its Laplace transform Φ̂/(1 − Φ̂).

Such a transform is singular only on the real axis, so the trapezoid rule on a hyperbola around that axis converges
geometrically, however narrow the kernel. The one positive pole of a supercritical kernel is taken out and added back
exactly. Time is measured in a unit that makes the nodes the same for every series: the work is two matrix products.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.exponentials import phi
from torch_mbpp._core.numerics.interpolation import STENCIL, interpolate
from torch_mbpp._core.tensors import constant, tabulated
from torch_mbpp.kernels import Kernel

FINEST_LEVEL = 6
_SHORTEST_LAG = 1e-10
_LONGEST_DIRECT = 2048


class ContourResponse:
    """Each ``level`` takes closer nodes over a wider range; level 0 is good to about 1e-7."""

    def __init__(self, kernel: Kernel, grid: Grid, level: int) -> None:
        self.grid, self.level = grid, level
        self.span = grid.size if grid.even else 1
        self.unit = grid.widths if grid.even else torch.where(grid.end > 0, grid.end, 1)
        curve = kernel.as_curve()
        if kernel.is_mixture:
            self.rates = constant(tabulated(_rates, self.span, level), self.unit)[None]
            self.amplitudes = curve.mixture(self.rates / self.unit) * (self.unit * _step(level))
        else:
            self.amplitudes, self.rates = (part * self.unit for part in curve.exponentials(self.unit.dtype))
        self.pole, self.residue = self._growth()
        self._transforms: dict[float, Tensor] = {}
        self._tables: dict[int, Tensor] = {}

    def at_edges(self, integrals: int) -> Tensor:
        lags = torch.minimum(self.grid.edges, self.grid.end)
        if self.span > _LONGEST_DIRECT:
            return torch.where(lags > 0, self.at(lags, integrals), 0)
        decaying = self._transform(1.0) @ constant(tabulated(_edge_basis, self.span, self.level, integrals), lags)
        return self._add_growth(torch.nn.functional.pad(decaying, (1, 0)), lags / self.unit, integrals)

    def at(self, lags: Tensor, integrals: int) -> Tensor:
        if integrals not in self._tables:
            basis = constant(tabulated(_table_basis, self.span, self.level, integrals), lags)
            self._tables[integrals] = self._transform(_SHORTEST_LAG) @ basis
        scaled = lags / self.unit
        position = (scaled / _SHORTEST_LAG).clamp_min(1).log() / (_step(self.level) / 5)
        return self._add_growth(interpolate(self._tables[integrals], position), scaled, integrals)

    def _add_growth(self, decaying: Tensor, lags: Tensor, integrals: int) -> Tensor:
        exponent = self.pole * lags
        growing = lags**integrals * phi(exponent, integrals)[-1] if integrals else exponent.exp()
        return (decaying + self.residue * growing) * self.unit ** (integrals - 1)

    def _kernel_transform(self, points: Tensor) -> Tensor:
        """Φ̂ at real or complex ``points``."""
        fractions = 1 / (points + self.rates[..., None])
        if len(fractions) > 1:
            return (self.amplitudes[..., None] * fractions).sum(1)
        if not points.is_complex():
            return self.amplitudes @ fractions[0]
        parts = self.amplitudes @ torch.view_as_real(fractions[0]).flatten(1)
        return torch.view_as_complex(parts.unflatten(1, (-1, 2)))

    def _transform(self, shortest: float) -> Tensor:
        """The response's transform without its growing part, as real and imaginary parts in turn."""
        if shortest not in self._transforms:
            nodes = tabulated(_contour, self.span, self.level, shortest)[0].to(self.unit.device)
            kernel = self._kernel_transform(nodes)
            response = kernel / (1 - kernel) - self.residue / (nodes - self.pole)
            self._transforms[shortest] = torch.view_as_real(response).flatten(1)
        return self._transforms[shortest]

    def _growth(self) -> tuple[Tensor, Tensor]:
        """The root of Φ̂ = 1 and its residue, or zeros if the contour encloses it anyway."""
        spacing = 0.25
        probes = constant(np.exp(np.arange(-math.log(self.span), 7, spacing)), self.unit)
        with torch.no_grad():
            values = self._kernel_transform(probes)
            grows = values[:, :1] > 1
            below = ((values > 1).sum(1, keepdim=True) - 1).clamp(0, len(probes) - 2)
            left, right = values.gather(1, below).log(), values.gather(1, below + 1).log()
            pole = torch.where(grows, probes[below] * torch.exp(spacing * left / (left - right)), 1)
            for _ in range(2):
                pole = self._newton(pole, grows)[0]
        # One more step with gradients gives the root's derivatives.
        pole = self._newton(pole, grows)[0]
        return torch.where(grows, pole, 0), torch.where(grows, 1 / self._newton(pole, grows)[1], 0)

    def _newton(self, pole: Tensor, grows: Tensor) -> tuple[Tensor, Tensor]:
        """A step on 1/Φ̂, which is nearly linear, and −Φ̂′."""
        inverse = (pole + self.rates).reciprocal()
        fractions = self.amplitudes * inverse
        value = torch.where(grows, fractions.sum(1, keepdim=True), 1)
        slope = torch.where(grows, (fractions * inverse).sum(1, keepdim=True), 1)
        return pole + value * (value - 1) / slope, slope


def _step(level: int) -> float:
    return 0.25 / (1 + level / 2)


def _rates(span: int, level: int) -> np.ndarray:
    reach = 2.0 * level
    return np.exp(np.arange(-math.log(1e8 * span) - reach, math.log(1e6) + 2 * reach, _step(level)))


def _contour(span: int, level: int, shortest: float) -> np.ndarray:
    """Nodes and weights on the upper half of the hyperbola, for lags from ``shortest`` to ``span``."""
    step = _step(level)
    angle = 1j * np.arange(step / 2, math.log(40 * span / shortest), step) - math.pi / 4
    return np.stack([(3 + 2 * np.sin(angle)) / span, 2 * np.cos(angle) / span * step / math.pi])


def _basis(span: int, level: int, shortest: float, lags: np.ndarray, integrals: int) -> np.ndarray:
    nodes, weights = _contour(span, level, shortest)
    waves = (weights / nodes**integrals)[:, None] * np.exp(nodes[:, None] * lags)
    waves[np.abs(waves) < 1e-100] = 0
    return np.stack([waves.real, -waves.imag], axis=1).reshape(-1, len(lags))


def _edge_basis(span: int, level: int, integrals: int) -> np.ndarray:
    return _basis(span, level, 1.0, np.arange(1.0, span + 1), integrals)


def _table_basis(span: int, level: int, integrals: int) -> np.ndarray:
    step = _step(level) / 5
    count = math.ceil(math.log(span / _SHORTEST_LAG) / step) + STENCIL // 2
    return _basis(span, level, _SHORTEST_LAG, _SHORTEST_LAG * np.exp(step * np.arange(count)), integrals)
