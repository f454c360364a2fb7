"""Solving by shifting and adding one response: ξ = s + h∗s, where h is the impulse response."""

from typing import Protocol

import torch
from torch import Tensor

from torch_mbpp._core.checks import kept
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.convolution import convolve
from torch_mbpp._core.numerics.interpolation import interpolate
from torch_mbpp._core.sources import Counts, Impulses, Smooth, Source, Steps, Waves

_LAGS_AT_ONCE = 2_000_000


class Response(Protocol):
    """The impulse response h, integrated 0, 1 or 2 times from 0."""

    def at(self, lags: Tensor, integrals: int) -> Tensor:
        """At any lags ``(1 or series, points)`` between 0 and the series' end."""

    def at_edges(self, integrals: int) -> Tensor:
        """At the edges of an even grid."""


class Superposition:
    """A solver made of a response. ``level`` doubles the cells that a smooth source is cut into."""

    def __init__(self, response: Response, grid: Grid, rows: int, level: int) -> None:
        self.response, self.grid, self.rows, self.level = response, grid, rows, level

    def offspring(self, source: Source) -> Tensor:
        grid = self.grid
        if grid.even and isinstance(source, Counts):
            return convolve(self._interval_response, source.counts)
        if grid.even and isinstance(source, Impulses) and source.at_origin:
            return source.sizes * grid.without_padding(self.response.at_edges(1).diff())
        return self._superpose(source, 1).diff()

    def excitation(self, source: Source) -> Tensor:
        if self.grid.even and isinstance(source, Counts):
            response = self.grid.without_padding(self.response.at_edges(1).diff())
            return torch.nn.functional.pad(convolve(response, source.counts / self.grid.widths), (1, 0))
        return self._superpose(source, 0)

    @property
    @kept
    def _interval_response(self) -> Tensor:
        """Offspring by lag of one event spread over an interval."""
        twice = torch.nn.functional.pad(self.response.at_edges(2), (1, 0))
        return self.grid.without_padding(twice.diff(n=2) / self.grid.widths)

    def _superpose(self, source: Source, integrals: int) -> Tensor:
        """h∗s at every edge, integrated 0 or 1 times."""
        match source:
            case Counts():
                return self._superpose(source.as_steps(self.grid), integrals)
            case Steps():
                jumps = torch.nn.functional.pad(source.rates, (1, 1)).diff()
                return self._shift_and_add(source.edges, jumps, integrals + 1)
            case Impulses():
                return self._shift_and_add(source.times, source.sizes, integrals)
        cells = max(256, 2 * self.grid.size) << self.level
        coarse, fine = (self._on_cells(source, count, integrals) for count in (cells, 2 * cells))
        position = (self.grid.edges / self.grid.end.clamp_min(torch.finfo(fine.dtype).tiny)).clamp_max(1) * cells
        return interpolate((4 * fine[:, ::2] - coarse) / 3, position)

    def _shift_and_add(self, times: Tensor, sizes: Tensor, integrals: int) -> Tensor:
        edges = torch.minimum(self.grid.edges, self.grid.end)
        rows = max(self.rows, len(times), len(sizes), len(edges))
        parts = []
        for part in edges.split(max(1, _LAGS_AT_ONCE // (rows * times.shape[1])), dim=1):
            lags = part[..., None] - times[:, None]
            values = self.response.at(lags.flatten(1).clamp_min(0), integrals).unflatten(1, lags.shape[1:])
            parts.append((torch.where(lags > 0, values, 0) * sizes[:, None]).sum(2))
        return torch.cat(parts, dim=1)

    def _on_cells(self, source: Waves | Smooth, count: int, integrals: int) -> Tensor:
        """Second order: the source is taken as constant on each of ``count`` equal cells."""
        steps = torch.arange(count + 1, dtype=self.grid.edges.dtype, device=self.grid.edges.device) / count
        nodes = self.grid.end * steps
        middles = (nodes[:, 1:] + nodes[:, :-1]) / 2
        rates = source.mean_rates(nodes, self.grid) if isinstance(source, Smooth) else source.rate(middles)
        return torch.nn.functional.pad(convolve(self.response.at(nodes, integrals + 1).diff(), rates), (1, 0))
