"""The exact solution for the exponential kernel, linear in the number of intervals.

With φ = b·exp(−θt) and a = b − θ, the endogenous intensity obeys y′ = a·y + b·s.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.exponentials import exp_curvature, exp_slope, phi, phi1
from torch_mbpp._core.numerics.scan import delay, linear_scan
from torch_mbpp._core.sources import Counts, Impulses, Source, Steps, Waves, locate, pick, total_by_interval
from torch_mbpp._core.tensors import resize_time
from torch_mbpp._core.terms import Term, weighted_sum
from torch_mbpp.compensators.base import Compensator, Linearisation
from torch_mbpp.compensators.sensitivities import is_on_grid, linearisation
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel

Injection = tuple[Tensor, Callable[[], Tensor]]


class ClosedFormCompensator(Compensator):
    """``method="closed_form"``: exact for the exponential kernel on any intervals, also at and above κ = 1."""

    def __init__(self, kernel: Kernel, exogenous: Exogenous) -> None:
        super().__init__(kernel, exogenous)
        if not self.applies_to(kernel, exogenous):
            culprit = exogenous if kernel.is_exponential else kernel
            raise InputError(f"{type(culprit).__name__} has no closed form. Use method='volterra'.")

    @staticmethod
    def applies_to(kernel: Kernel, exogenous: Exogenous) -> bool:
        return kernel.is_exponential and exogenous.has_closed_form

    def _solver(self, grid: Grid) -> "ExponentialSolver":
        jump, decay = self.kernel.as_curve().exponentials()
        return ExponentialSolver(jump - decay, jump, grid)

    def offspring(self, terms: list[Term], grid: Grid) -> Tensor:
        solver = self._solver(grid)
        return solver.collect(*solver.inject_all(terms))

    def carry_over(self, surplus: Tensor, past: Tensor, future: Grid, start: Tensor) -> Tensor:
        _, decay = self.kernel.as_curve().exponentials()
        remaining = torch.exp(-decay * (start - past[:, 1:]).clamp_min(0)) * phi1(-decay * past.diff())
        state = (surplus * remaining).sum(1, keepdim=True)
        return state * self._solver(future).offspring(Impulses(state.new_zeros(1, 1), state.new_ones(1, 1), True))

    def linearise(self, grid: Grid, endogenous: bool, leaves: Sequence[Tensor], kernel_leaves: int) -> Linearisation:
        terms = self.source_terms(grid)
        if not (grid.even and all(term.is_plain and is_on_grid(term.source) for term in terms)):
            return super().linearise(grid, endogenous, leaves, kernel_leaves)
        return linearisation(self.kernel, terms, grid, endogenous, leaves)


class ExponentialSolver:
    """Solves y′ = growth·y + jump·s from edge to edge."""

    def __init__(self, growth: Tensor, jump: Tensor, grid: Grid) -> None:
        self.growth, self.jump, self.grid = growth, jump, grid
        self.widths = grid.without_padding(grid.widths)
        self.exponent = growth * self.widths
        self.phi1, self.phi2 = phi(self.exponent, 2)

    def offspring(self, source: Source) -> Tensor:
        left, born = self._inject(source)
        return self.collect(left, born())

    def excitation(self, source: Source) -> Tensor:
        return self.jump * torch.nn.functional.pad(self._state(self._inject(source)[0]), (1, 0))

    def inject_all(self, terms: list[Term]) -> tuple[Tensor, Tensor]:
        left, born = zip(*(self._inject(term.source) for term in terms), strict=True)
        return weighted_sum(terms, list(left)), weighted_sum(terms, [part() for part in born])

    def collect(self, left: Tensor, born: Tensor) -> Tensor:
        return self.jump * (delay(self._state(left)) * (self.widths * self.phi1) + born)

    def _state(self, left: Tensor) -> Tensor:
        return linear_scan(self.exponent.exp(), left)

    def _inject(self, source: Source) -> Injection:
        """Per unit jump: what each interval's input leaves in y at its end and, on demand, its offspring inside it."""
        size = self.grid.size
        match source:
            case Counts():
                return source.counts * self.phi1, lambda: source.counts * (self.widths * self.phi2)
            case Impulses(at_origin=True) if self.grid.even:
                left, born = self.exponent[:, :1].exp(), (self.widths * self.phi1)[:, :1]
                return resize_time(source.sizes * left, size), lambda: resize_time(source.sizes * born, size)
            case Impulses():
                # An impulse on an edge starts the next interval, so it does not excite its own time.
                index = locate(self.grid.edges, source.times, right=True).clamp_max(size - 1)
                inside = source.times < self.grid.end
                return self._to_interval_end(source.sizes * inside, 0, source.times, index)
            case Steps():
                starts, ends, rates, index = source.pieces(self.grid)
                widths = torch.where(ends <= self.grid.end, ends - starts, 0)
                first, second = phi(self.growth * widths, 2)
                return self._to_interval_end(rates * widths * first, rates * widths**2 * second, ends, index)
            case Waves():
                at_start = source.coefficient * torch.exp(source.exponent * self.grid.edges[:, :-1]) * self.widths
                pair = torch.broadcast_tensors(self.exponent + 0j, source.exponent * self.widths)
                return (at_start * exp_slope(*pair)).real, lambda: (at_start * self.widths * exp_curvature(*pair)).real
        raise InputError("An exogenous function that is known only by its rate needs method='volterra'.")

    def _to_interval_end(self, state: Tensor, born: Tensor | int, at: Tensor, index: Tensor) -> Injection:
        """Let states that arise at times ``at`` run on to the ends of their intervals."""
        rest = (torch.minimum(pick(self.grid.edges[:, 1:], index), self.grid.end) - at).clamp_min(0)
        exponent = self.growth * rest
        return (
            total_by_interval(state * exponent.exp(), index, self.grid.size),
            lambda: total_by_interval(born + state * rest * phi1(exponent), index, self.grid.size),
        )
