"""The few forms that every exogenous function is a weighted sum of, and that every solver understands.

Exogenous functions and solvers meet only here, so neither needs to know the other's classes.
All tensors are ``(1 or series, ...)``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import Mesh, Pieces, warn_if_in_doubt
from torch_mbpp._core.numerics.exponentials import phi1
from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp._core.tensors import resize_time, take_rows

_PANELS = 256


def locate(edges: Tensor, times: Tensor, right: bool = False) -> Tensor:
    """The interval (a, b] of each time, or with ``right`` the interval [a, b); −1 before the first."""
    if len(edges) == 1:
        return torch.searchsorted(edges[0].contiguous(), times.contiguous(), right=right) - 1
    return torch.searchsorted(edges.contiguous(), times.expand(len(edges), -1).contiguous(), right=right) - 1


def pick(values: Tensor, index: Tensor) -> Tensor:
    """``values[row, index[row]]``, with shared rows on either side."""
    rows = max(len(values), len(index))
    return values.expand(rows, -1).gather(1, index.expand(rows, -1))


def total_by_interval(values: Tensor, index: Tensor, size: int) -> Tensor:
    values, index = torch.broadcast_tensors(values, index)
    return values.new_zeros(len(values), size).scatter_add(1, index, values)


class _Tensors:
    """Row selection and conversion of a dataclass's tensors."""

    def take(self, rows: Tensor) -> Self:
        return self._map(lambda tensor: take_rows(tensor, rows))

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        return self._map(lambda t: t.to(device, dtype.to_complex() if t.is_complex() else dtype))

    @property
    def rows(self) -> int:
        return max(len(tensor) for tensor in self._tensors().values())

    @property
    def requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in self._tensors().values())

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def _map(self: Any, function: Any) -> Any:
        return replace(self, **{name: function(tensor) for name, tensor in self._tensors().items()})


@dataclass(frozen=True)
class Counts(_Tensors):
    """Events spread evenly over each of the grid's own intervals. ``batched``: given with a series dimension."""

    counts: Tensor
    batched: bool = False
    is_unit_rate: bool = False

    def masses(self, grid: Grid) -> Tensor:
        return self.counts

    def rate_at_edges(self, grid: Grid) -> Tensor:
        return self.as_steps(grid).rate_at_edges(grid)

    def as_steps(self, grid: Grid) -> "Steps":
        return Steps(grid.edges, self.counts, None)


@dataclass(frozen=True)
class Steps(_Tensors):
    """Events spread evenly over intervals of their own, and none outside them. ``spacing`` is as in a grid."""

    edges: Tensor
    counts: Tensor
    spacing: float | None

    @property
    def rates(self) -> Tensor:
        widths = self.edges.diff()
        return self.counts / torch.where(widths > 0, widths, 1)

    def masses(self, grid: Grid) -> Tensor:
        starts, ends, rates, index = self.pieces(grid)
        return total_by_interval(rates * (ends - starts), index, grid.size)

    def rate_at_edges(self, grid: Grid) -> Tensor:
        return self.rate(grid.edges)

    def rate(self, times: Tensor) -> Tensor:
        # Intervals are open on the left, but time 0 belongs to the first.
        return self._rate(times.clamp_min(torch.finfo(times.dtype).tiny))

    def pieces(self, grid: Grid) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Cut at both sets of edges: each piece's start, end, rate and interval of the grid."""
        rows = max(len(self.edges), len(grid.edges))
        cuts = torch.cat([self.edges.expand(rows, -1), grid.edges.expand(rows, -1)], dim=1)
        cuts = torch.minimum(cuts, grid.edges[:, -1:]).sort().values
        ends = cuts[:, 1:]
        return cuts[:, :-1], ends, self._rate(ends), locate(grid.edges, ends).clamp_min(0)

    def aligned_with(self, grid: Grid) -> "Counts | Steps":
        """The faster form, if these are the grid's own intervals."""
        if self.spacing is None or grid.spacing is None or abs(self.spacing / grid.spacing - 1) > 1e-14:
            return self
        return Counts(resize_time(self.counts, grid.size))

    def _rate(self, times: Tensor) -> Tensor:
        return pick(torch.nn.functional.pad(self.rates, (1, 1)), locate(self.edges, times) + 1)


@dataclass(frozen=True)
class Impulses(_Tensors):
    """Events at exact times, each with a size; padding has size 0. ``at_origin`` promises one event, at time 0."""

    times: Tensor
    sizes: Tensor
    at_origin: bool = False

    def masses(self, grid: Grid) -> Tensor:
        if self.at_origin and grid.even:
            return resize_time(self.sizes, grid.size)
        # An event at 0 belongs to the first interval that has any width.
        index = torch.where(self.times > 0, locate(grid.edges, self.times), locate(grid.edges, self.times, right=True))
        return total_by_interval(self.sizes, index, grid.size + 1)[:, :-1]

    def rate_at_edges(self, grid: Grid) -> Tensor:
        return torch.zeros_like(grid.edges)


@dataclass(frozen=True, kw_only=True)
class MarkedEvents(Impulses):
    """Observed events, each with a mark; padding has the mark 0."""

    marks: Tensor


@dataclass(frozen=True)
class Waves(_Tensors):
    """The real part of ``coefficient * exp(exponent * t)``, both complex and ``(1 or series, 1)``."""

    coefficient: Tensor
    exponent: Tensor

    def rate(self, times: Tensor) -> Tensor:
        return (self.coefficient * torch.exp(self.exponent * times)).real

    def masses(self, grid: Grid) -> Tensor:
        at_start = self.coefficient * torch.exp(self.exponent * grid.edges[:, :-1])
        return (at_start * grid.widths * phi1(self.exponent * grid.widths)).real

    def rate_at_edges(self, grid: Grid) -> Tensor:
        return self.rate(grid.edges)


@dataclass(frozen=True)
class Smooth:
    """A rate known only by evaluating it. ``for_rows`` gives the same for some of the series.

    ``breaks`` is ``None`` if it is known to be smooth. A user's may jump or have narrow peaks, there or elsewhere.
    """

    function: Callable[[Tensor], Tensor]
    for_rows: Callable[[Tensor], "Smooth"]
    dtype: torch.dtype
    breaks: tuple[Tensor, ...] | None = None
    requires_grad = True

    def rate(self, times: Tensor) -> Tensor:
        return self.function(times.to(self.dtype)).to(times.dtype)

    def masses(self, grid: Grid) -> Tensor:
        if self.breaks is not None:
            return Pieces(grid.edges, self.mesh(grid).edges).moments(self.rate)[0]
        # Few wide intervals get as many nodes in all as many narrow ones.
        nodes, weights = gauss_rule(6, grid.edges, panels=max(1, _PANELS // grid.size))
        times = grid.edges[:, :-1, None] + grid.widths[..., None] * nodes
        return self.rate(times.flatten(1)).unflatten(1, (grid.size, -1)) @ weights * grid.widths

    def rate_at_edges(self, grid: Grid) -> Tensor:
        return self.rate(grid.edges)

    def mesh(self, grid: Grid, effort: int = 1) -> Mesh:
        """Times up to the grid's end between which it is smooth."""
        panels = max(_PANELS, min(grid.size, 16 * _PANELS)) * effort
        shares = torch.linspace(0, 1, panels + 1, dtype=grid.edges.dtype, device=grid.edges.device)
        return Mesh.refined(self.rate, grid.edges[:, -1:] * shares, self.breaks or (), effort)

    def mean_rates(self, edges: Tensor, grid: Grid) -> Tensor:
        """On many narrow cells within the grid, to second order or better."""
        if self.breaks is None:
            return self.rate((edges[:, 1:] + edges[:, :-1]) / 2)
        masses = Pieces(edges, self.mesh(grid).edges).moments(self.rate, order=3)[0]
        return masses / torch.where(edges.diff() > 0, edges.diff(), 1)

    def check(self, masses: Tensor, grid: Grid, name: str) -> None:
        """Warn unless a closer look confirms ``masses``."""

        def again(effort: int) -> tuple[Tensor, Tensor]:
            mesh = self.mesh(grid, effort)
            return grid.without_padding(Pieces(grid.edges, mesh.edges).moments(self.rate)[0]), mesh.error

        warn_if_in_doubt(grid.without_padding(masses), again, f"The number of outside events from {name}")

    def take(self, rows: Tensor) -> "Smooth":
        return self.for_rows(rows)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Smooth":
        return self


Observation = Counts | Steps | Impulses
Source = Observation | Waves | Smooth


def width_of(source: Source) -> int:
    """How many steps or impulses each series has, padding included."""
    return max((value.shape[1] for value in vars(source).values() if isinstance(value, Tensor)), default=1)
