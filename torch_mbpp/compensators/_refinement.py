"""Numerical methods that refine each series until its result stops changing."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torch_mbpp._core.checks import has_values
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.terms import Term, merge_counts, weighted_sum
from torch_mbpp._core.transformed import every_copy
from torch_mbpp.compensators.base import Compensator
from torch_mbpp.compensators.superposition import Response, Superposition
from torch_mbpp.errors import AccuracyWarning, InputError, warn
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel

# Values this far below a series' largest are held to an absolute error instead of a relative one.
_NEGLIGIBLE = 1e-3


class RefiningCompensator(Compensator):
    """A subclass gives the impulse response at each level of resolution. The work is always done in float64."""

    _needs_known_grid = True

    def __init__(self, kernel: Kernel, exogenous: Exogenous, tolerance: float = 1e-5) -> None:
        super().__init__(kernel, exogenous)
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, but got {tolerance}.")
        self.tolerance = tolerance
        self._level: int | None = None

    def _response(self, grid: Grid, level: int) -> Response:
        raise NotImplementedError

    def _finest_level(self, grid: Grid) -> int:
        raise NotImplementedError

    @property
    def _search_level(self) -> int:
        return 0

    def at_level(self, level: int | None) -> Self:
        view = self.given(validate=False)
        view._level = self._search_level if level is None else level
        return view

    def needed_levels(self, grid: Grid) -> Tensor | None:
        levels = self._refine(merge_counts(self.source_terms(grid), grid), grid, "offspring")[1]
        # A level is accepted because the one before it already agreed with it.
        return torch.where(levels - 1 > self._search_level, levels - 1, 0)

    def _solver(self, grid: Grid) -> Superposition:
        level = self._search_level if self._level is None else self._level
        rows = self.kernel.as_curve().rows
        return Superposition(self._response(grid, level), grid, rows, level)

    def offspring(self, terms: list[Term], grid: Grid) -> Tensor:
        return self._solve(terms, grid, "offspring")

    def excitation(self, terms: list[Term], grid: Grid) -> Tensor:
        return self._solve(terms, grid, "excitation")

    def _broken(self, values: Tensor) -> Tensor:
        if self._level is not None:
            return super()._broken(values)
        # If even the finest cell holds more than one child per event, the equations have a negative solution.
        return super()._broken(values) | (values.amin(1, keepdim=True) < -values.abs().amax(1, keepdim=True) / 2)

    def _solve(self, terms: list[Term], grid: Grid, quantity: str) -> Tensor:
        if self._level is not None:
            return self._solve_once(terms, grid, quantity)
        values, _, unsettled = self._refine(terms, grid, quantity)
        if unsettled:
            warn(
                f"{unsettled} series did not reach the tolerance {self.tolerance:g} on the finest grid: the kernel is "
                "far narrower than an interval, or the process explodes. Raise tolerance, or bound the kernel.",
                AccuracyWarning,
            )
        return values

    def _solve_once(self, terms: list[Term], grid: Grid, quantity: str) -> Tensor:
        terms = [term.to(self.device, torch.float64) for term in terms]
        solver = self._solver(grid.to(self.device, torch.float64))
        return weighted_sum(terms, [getattr(solver, quantity)(term.source) for term in terms]).to(self.dtype)

    def _refine(self, terms: list[Term], grid: Grid, quantity: str) -> tuple[Tensor, Tensor, int]:
        """The values, each series' level, and how many series never settled."""
        if not has_values(grid.edges):
            raise self._needs_fixing()
        values = self.at_level(0)._solve_once(terms, grid, quantity)
        if grid.live is not None:
            values = values.expand(len(grid.live), -1)
        rows = torch.arange(len(values), device=self.device)
        levels = torch.zeros_like(rows)
        tolerance = max(self.tolerance, 100 * torch.finfo(self.dtype).eps)
        for level in range(1, self._finest_level(grid) + 1):
            method = self.at_level(level)
            # Fine levels are large, so fewer series go through them at once.
            parts = [
                method.given(rows=part, validate=False)._solve_once(
                    [term.take(part) for term in terms], grid.take(part), quantity
                )
                for part in rows.split(max(1, 2**20 // (max(grid.size, 32) << level)))
            ]
            finer = torch.cat(parts)
            settled = every_copy(_agree(values[rows], finer, grid.take(rows), tolerance)).all(0)
            # Where every row is replaced, the coarser level's graph can go.
            values = finer if len(rows) == len(values) else values.index_copy(0, rows, finer)
            levels = levels.index_fill(0, rows, level)
            rows = rows[~settled]
            if not len(rows):
                break
        return values, levels, len(rows)


def _agree(coarse: Tensor, fine: Tensor, grid: Grid, tolerance: float) -> Tensor:
    if grid.live is not None and fine.shape[1] > grid.size:
        grid = replace(grid, live=torch.nn.functional.pad(grid.live, (1, 0), value=True))
    change, size = grid.without_padding((fine - coarse).abs()), grid.without_padding(fine.abs())
    return (change <= tolerance * (size + _NEGLIGIBLE * size.amax(1, keepdim=True))).all(1)
