"""The paper's two approximations, which move every event to one end of its cell."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Source
from torch_mbpp._core.tensors import as_tensor, check_times, constant
from torch_mbpp.compensators.base import Compensator
from torch_mbpp.compensators.recursion import RecursiveCompensator, recursion
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel


class _Bound(RecursiveCompensator):
    _edge: ClassVar[slice]

    def __init__(self, kernel: Kernel, exogenous: Exogenous, points: int | Sequence[float] | None = None) -> None:
        super().__init__(kernel, exogenous)
        if isinstance(points, int) and points < 1:
            raise InputError(f"points must be at least 1, but got {points}.")
        if points is not None and not isinstance(points, int):
            times = as_tensor(points, "points")
            if times.ndim != 1:
                raise InputError(f"points must be a whole number or a list of times, not {points!r}.")
            check_times(times, "points")
            points = sorted(times.tolist())
        self.points = points

    def _solver(self, grid: Grid) -> "_BoundSolver":
        return _BoundSolver(self, grid, self._cells(grid))

    def _cells(self, grid: Grid) -> Grid:
        if self.points is None:
            return grid
        if isinstance(self.points, int):
            steps = torch.arange(self.points + 1, dtype=self.dtype, device=self.device) / self.points
            return Grid(grid.end * steps, 0, True, None)
        return Grid(torch.minimum(constant([[0, *self.points, torch.inf]], grid.edges), grid.end), 0, False, None)

    def _transfer(self, targets: Tensor, origins: Tensor) -> Tensor:
        return self.kernel.as_curve().integral(targets[..., None] - origins[:, None, self._edge]).diff(dim=1)

    def carry_over(self, surplus: Tensor, past: Tensor, future: Grid, start: Tensor) -> Tensor:
        method = RecursiveCompensator if self.points is None else Compensator
        return method.carry_over(self, surplus, past, future, start)


class LowerBoundCompensator(_Bound):
    """``method="lower_bound"``: every event acts from the end of its cell, as in the paper.

    It is first order, and loses the offspring born in their parent's cell, which drives θ up when cells are wide.
    It expects exactly 0 offspring in the first cell.

    Args:
        kernel: Any kernel.
        exogenous: Any exogenous function.
        points: The number of equal cells between 0 and a series' last edge, or the times that divide the cells.
            By default the cells are the intervals of the call.
    """

    _edge = slice(1, None)


class UpperBoundCompensator(_Bound):
    """``method="upper_bound"``: every event acts from the start of its cell. Arguments as for the lower bound.

    The bound is infinite once an event has a whole child within one cell, Φ(width) ≥ 1: use more ``points`` then.
    """

    _edge = slice(None, -1)

    def _transfer(self, targets: Tensor, origins: Tensor) -> Tensor:
        # Past 1 the equations have a negative solution, which bounds nothing.
        unbounded = self.kernel.as_curve().integral(origins.diff()).amax(1)[:, None, None] >= 1
        return torch.where(unbounded, torch.nan, super()._transfer(targets, origins))

    def offspring(self, terms: list, grid: Grid) -> Tensor:
        return super().offspring(terms, grid).nan_to_num(torch.inf, torch.inf)


class _BoundSolver:
    def __init__(self, method: _Bound, grid: Grid, cells: Grid) -> None:
        self.method, self.grid, self.cells = method, grid, cells
        self.recursion = recursion(method, cells)

    def offspring(self, source: Source) -> Tensor:
        grid, cells = self.grid, self.cells
        if cells is grid:
            return self.recursion.offspring(source)
        if grid.even and cells.even and grid.live is None and cells.size % grid.size == 0:
            return self.recursion.offspring(self._on_cells(source)).unflatten(1, (grid.size, -1)).sum(2)
        return (self.method._transfer(grid.edges, cells.edges) @ self._events(source))[..., 0]

    def excitation(self, source: Source) -> Tensor:
        ages = self.grid.edges[..., None] - self.cells.edges[:, None, self.method._edge]
        return (self.method.kernel.as_curve().density(ages) @ self._events(source))[..., 0]

    def _events(self, source: Source) -> Tensor:
        outside = self._on_cells(source)
        return (outside.counts + self.recursion.offspring(outside))[..., None]

    def _on_cells(self, source: Source) -> Counts:
        if isinstance(source, Counts) and self.cells is not self.grid:
            source = source.as_steps(self.grid)
        return Counts(source.masses(self.cells))
