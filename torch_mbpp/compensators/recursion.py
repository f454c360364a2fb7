"""Methods in which each cell's count is its outside events plus a weighted sum of the cells' counts."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.convolution import convolve, resolvent
from torch_mbpp._core.numerics.derivatives import row_jacobian
from torch_mbpp._core.numerics.scan import delay, linear_scan
from torch_mbpp._core.sources import Counts, Source
from torch_mbpp._core.terms import Term, total_masses, weighted_sum
from torch_mbpp.compensators.base import Compensator


class RecursiveCompensator(Compensator):
    """A subclass says how many children an event of one interval has in another."""

    _needs_known_grid = True

    def _transfer(self, targets: Tensor, origins: Tensor) -> Tensor:
        """``(1 or series, targets, origins)``, from the edges of both."""
        raise NotImplementedError

    def _lag_weights(self, grid: Grid) -> Tensor:
        """The same on even intervals, where only the lag matters."""
        return self._transfer(grid.edges, grid.edges[:, :2])[..., 0]

    def _cells(self, grid: Grid) -> Grid:
        return grid

    def _responses(
        self, terms: list[Term], grid: Grid, leaves: Sequence[Tensor], shape: tuple[int, int]
    ) -> tuple[list[Tensor], list[Tensor]]:
        if not grid.even or self.kernel.is_exponential or self._cells(grid) is not grid:
            return super()._responses(terms, grid, leaves, shape)
        # From x = s + w∗x, a change dw changes x by dw∗(x + its offspring).
        changes = row_jacobian(self._lag_weights(grid).expand(shape), leaves)
        with torch.no_grad():
            solver = Recursion(self, grid)
            responses = [solver.offspring(term.source) for term in terms]
            events = total_masses(terms, grid) + weighted_sum(terms, responses)
            spread = events + solver.offspring(Counts(events))
            return responses, [convolve(change, spread) for change in changes]

    def run_on(self, history: Tensor, past: Tensor, outside: Any, future: Tensor) -> Tensor:
        """Run the recursion over the intervals ``future``, from the counts ``history`` on the intervals ``past``."""
        whole = torch.cat([past[:1, :-1], future[:1]], dim=1)
        widths, size = whole.diff(), history.shape[1]
        if len(past) == len(future) == 1 and past[0, -1] == future[0, 0] and (widths == widths[0, 0]).all():
            # Only the lag matters, so the kernel is evaluated once for each.
            weights = self._transfer(whole, whole[:, :2])[..., 0]
            steps = torch.arange(weights.shape[1] - size, device=whole.device)
            inherited = (weights[:, 1:].unfold(1, size, 1).contiguous() @ history.flip(1)[..., None])[..., 0]
            return _solve(weights[:, (steps[:, None] - steps).clamp_min(0)].tril(), inherited + outside)
        inherited = (self._transfer(future, past) @ history[..., None])[..., 0]
        return _solve(self._transfer(future, future), inherited + outside)

    def carry_over(self, surplus: Tensor, past: Tensor, future: Grid, start: Tensor) -> Tensor:
        return self.run_on(surplus, past, 0, future.edges + start)


def recursion(method: RecursiveCompensator, cells: Grid) -> "Recursion | GeometricRecursion":
    geometric = method.kernel.is_exponential and cells.even and cells.size > 1
    return GeometricRecursion(method, cells) if geometric else Recursion(method, cells)


class GeometricRecursion:
    """The exponential kernel on even cells: its weights fall by a fixed ratio, so one scan solves it."""

    def __init__(self, method: RecursiveCompensator, cells: Grid) -> None:
        self.cells = cells
        own, next_cell = method._transfer(cells.edges[:, :3], cells.edges[:, :2]).unbind(1)
        fading = torch.exp(-method.kernel.as_curve().exponentials()[1] * cells.widths)
        self.at_once, self.later = own / (1 - own), next_cell / (1 - own) ** 2
        self.ratio = cells.without_padding(fading + next_cell / (1 - own))

    def offspring(self, source: Source) -> Tensor:
        outside = source.masses(self.cells)
        return self.at_once * outside + self.later * delay(linear_scan(self.ratio, outside))


class Recursion:
    """Solves a recursive compensator on its cells."""

    def __init__(self, method: RecursiveCompensator, cells: Grid) -> None:
        self.cells = cells
        if cells.even:
            response = resolvent(method._lag_weights(cells), cells.live)
            self.weights = torch.cat([response[:, :1] - 1, response[:, 1:]], dim=1)
        else:
            transfer = method._transfer(cells.edges, cells.edges)
            self.weights = transfer if cells.live is None else transfer * cells.live[..., None]

    def offspring(self, source: Source) -> Tensor:
        outside = source.masses(self.cells)
        if not self.cells.even:
            return _solve(self.weights, (self.weights @ outside[..., None])[..., 0])
        if getattr(source, "at_origin", False):
            return self.weights * outside[:, :1]
        return convolve(self.weights, outside)


def _solve(transfer: Tensor, outside: Tensor) -> Tensor:
    identity = torch.eye(transfer.shape[1], dtype=transfer.dtype, device=transfer.device)
    return torch.linalg.solve_triangular(identity - transfer, outside[..., None], upper=False)[..., 0]
