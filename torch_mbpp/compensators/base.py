"""What all compensators share: the public calls, and the linearity of ξ in s."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid, UnreadGrid
from torch_mbpp._core.numerics.derivatives import row_gradients, row_jacobian
from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp._core.sources import Impulses, Source, Steps
from torch_mbpp._core.tensors import running_total
from torch_mbpp._core.terms import (
    Term,
    merge_counts,
    refuse_negative,
    scored_masses,
    scored_rate,
    total_masses,
    weighted_sum,
)
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous, require_exogenous, require_one_kernel
from torch_mbpp.kernels import Kernel, LagKernel
from torch_mbpp.parameters import Parametrised
from torch_mbpp.parameters.calls import at_times, on_intervals


class Solver(Protocol):
    """One kernel's response on one grid, to any source."""

    def offspring(self, source: Source) -> Tensor:
        """Expected descendants in each interval."""

    def excitation(self, source: Source) -> Tensor:
        """The endogenous intensity just before each edge."""


@dataclass(frozen=True)
class Linearisation:
    """Expected counts and their derivatives: ``d mean / d leaf[p] = Σ_q columns[q] * chain[q, p]``.

    Attributes:
        mean: ``(series, intervals)``.
        columns: ``(quantities, series, intervals)``, derivatives by whatever the compensator finds cheapest.
        chain: ``(quantities, leaves, series)``, or ``None`` if the quantities are the leaves.
    """

    mean: Tensor
    columns: Tensor
    chain: Tensor | None


class Compensator(Parametrised):
    """Base class of the methods that solve ξ = s + φ∗ξ. Calling one gives Ξ(t), the integral of ξ from 0.

    The methods that take a grid are what a process uses. They check nothing.
    """

    #: The method is itself a recursion on counts, with a kernel that means nothing outside it.
    is_discrete: ClassVar[bool] = False
    #: The method's cells follow from the values of the edges, which tracing hides.
    _needs_known_grid: ClassVar[bool] = False
    #: Its process has factors that it knows nothing of, so its own calls would mislead.
    is_modulated = False

    def __init__(self, kernel: Kernel, exogenous: Exogenous) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise InputError(f"kernel must be a Kernel, such as ExponentialKernel(), not {type(kernel).__name__}.")
        if not self.is_discrete and any(isinstance(part, LagKernel) for part in kernel.parametrised_parts()):
            raise InputError("Weights by lag are a recursion on counts. Use them alone, with the method 'auto'.")
        self.kernel = kernel
        self.exogenous = require_exogenous(exogenous, "exogenous")
        self._follow(kernel)
        require_one_kernel(kernel, exogenous)
        if (exogenous.dtype, exogenous.device) != (kernel.dtype, kernel.device):
            raise InputError(
                f"The kernel is {kernel.dtype} on {kernel.device}, but the exogenous function is {exogenous.dtype} on "
                f"{exogenous.device}. Build the model first, then call .to() on all of it."
            )

    def forward(self, times: Any, endogenous: bool = False, **given: Any) -> Tensor:
        """Ξ(t), the expected number of events in [0, t].

        Args:
            times: A scalar, ``(points,)`` or ``(series, points)``.
            endogenous: Count only offspring.
            given: ``rows``, ``parameters`` and ``drivers``, as in :meth:`given`.
        """
        view = self.given(**given)
        return at_times(view, times, lambda grid: running_total(view._checked_counts(grid, endogenous)))

    def counts(self, edges: Any, endogenous: bool = False, **given: Any) -> Tensor:
        """The expected count in each interval, computed directly: differences of a large Ξ would lose the tail."""
        view = self.given(**given)
        return on_intervals(view, edges, lambda grid: view._checked_counts(grid, endogenous))

    def intensity(self, times: Any, endogenous: bool = False, **given: Any) -> Tensor:
        """ξ(t), without the impulses of s, and without the effect of an impulse at exactly t."""
        view = self.given(**given)
        return at_times(view, times, lambda grid: view._intensity(grid, endogenous))

    def _solver(self, grid: Grid) -> Solver:
        raise NotImplementedError

    def source_terms(self, grid: Grid) -> list[Term]:
        """The outside events, as this method takes them."""
        if self._needs_known_grid and isinstance(grid, UnreadGrid):
            raise self._needs_fixing()
        return self.exogenous.source_terms(grid)

    def _needs_fixing(self) -> InputError:
        return InputError(
            f"{type(self).__name__} chooses its cells from values, and there are none under torch.compile or "
            "torch.export, or on the meta device. Fix them beforehand, with FixedGrid(model, edges)."
        )

    def _checked_counts(self, grid: Grid, endogenous: bool) -> Tensor:
        self._refuse_modulated()
        refuse_negative(self.source_terms(grid), grid)
        self.exogenous.check_accuracy(grid)
        return self.expected(grid, endogenous)

    def expected(self, grid: Grid, endogenous: bool) -> Tensor:
        """The expected count in each interval."""
        return self.counts_from(merge_counts(self.source_terms(grid), grid), grid, endogenous)

    def counts_from(self, terms: list[Term], grid: Grid, endogenous: bool) -> Tensor:
        """The same under any outside events; infinite where it overflows."""
        offspring = self._overflow_as_inf(self.offspring(terms, grid), grid).clamp_min(0)
        return offspring + scored_masses(terms, grid, endogenous)

    def _refuse_modulated(self) -> None:
        if self.is_modulated:
            raise InputError(
                "The model has a factor on its branching ratio or background, which its compensator alone leaves out. "
                "Use model(edges).cumsum(-1), or model.intensity."
            )

    def _intensity(self, grid: Grid, endogenous: bool) -> Tensor:
        self._refuse_modulated()
        return self.rate_from(merge_counts(self.source_terms(grid), grid), grid, endogenous)

    def rate_from(self, terms: list[Term], grid: Grid, endogenous: bool) -> Tensor:
        """The intensity just before each edge, under any outside events; infinite where it overflows."""
        excitation = self._overflow_as_inf(self.excitation(terms, grid), grid).clamp_min(0)
        return excitation + scored_rate(terms, grid, endogenous)

    def _overflow_as_inf(self, values: Tensor, grid: Grid) -> Tensor:
        """Infinite where an explosion broke them. A NaN in any other series has another cause, and stays."""
        return torch.where(self._broken(values.detach()) & (self.kernel_mass(grid) > 1), torch.inf, values)

    def _broken(self, values: Tensor) -> Tensor:
        return ~values.isfinite()

    def offspring(self, terms: list[Term], grid: Grid) -> Tensor:
        """The expected descendants of any outside events, in each interval."""
        solver = self._solver(grid)
        return weighted_sum(terms, [solver.offspring(term.source) for term in terms])

    def excitation(self, terms: list[Term], grid: Grid) -> Tensor:
        """Their rate just before each edge."""
        solver = self._solver(grid)
        return weighted_sum(terms, [solver.excitation(term.source) for term in terms])

    def linearise(self, grid: Grid, endogenous: bool, leaves: Sequence[Tensor], kernel_leaves: int) -> Linearisation:
        """Derivatives by ``leaves``, of which the first ``kernel_leaves`` determine the kernel."""
        terms = self.source_terms(grid)
        shape = len(leaves[0]), grid.size
        if len(leaves) == kernel_leaves or any(term.source.requires_grad for term in terms):
            mean = self.expected(grid, endogenous).expand(shape)
            return Linearisation(mean.detach(), torch.stack(row_jacobian(mean, leaves)), None)

        # The weights enter linearly: their derivatives are the responses themselves.
        fixed = [Term(term.weight.detach(), term.source) for term in terms]
        responses, by_kernel = self._responses(fixed, grid, leaves[:kernel_leaves], shape)
        by_weight = [
            (response.detach() + (term.source.masses(grid) if term.is_scored(endogenous) else 0)).expand(shape)
            for term, response in zip(terms, responses, strict=True)
        ]
        chain = chain_rule([*leaves[:kernel_leaves], *(term.weight for term in terms)], leaves)
        return Linearisation(weighted_sum(fixed, by_weight), torch.stack(by_kernel + by_weight), chain)

    def _responses(
        self, terms: list[Term], grid: Grid, leaves: Sequence[Tensor], shape: tuple[int, int]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Each term's offspring at unit weight, and the derivatives of all offspring by the kernel's leaves."""
        solver = self._solver(grid)
        responses = [solver.offspring(term.source) for term in terms]
        return responses, row_jacobian(weighted_sum(terms, responses).expand(shape), leaves)

    def kernel_mass(self, grid: Grid) -> Tensor:
        """Direct offspring per event within the series, as this method counts them: ``(1 or series, 1)``."""
        return self.kernel.as_curve().integral(grid.end)

    @property
    def branching_ratio(self) -> Tensor:
        """As this method counts offspring."""
        return self.kernel.branching_ratio

    def at_level(self, level: int | None) -> Self:
        """This method at one fixed resolution (``None``: a cheap one to search at), which reads nothing back."""
        return self

    def needed_levels(self, grid: Grid) -> Tensor | None:
        """Each series' resolution for the method's tolerance; 0 where the searching one suffices."""
        return None

    def carry_over(self, surplus: Tensor, past: Tensor, future: Grid, start: Tensor) -> Tensor:
        """The descendants, after ``start``, of ``surplus`` events spread evenly over the intervals ``past``.

        ``future`` counts time from ``start``. The surplus's children there are outside events to it.
        """
        # A short kernel's children come right after the start, so the first interval is graded.
        first, first_weights = gauss_rule(3, past, halvings=12)
        later, later_weights = gauss_rule(3, past)
        starts, widths = future.edges[:, :-1, None], future.edges.diff()[..., None]
        times = torch.cat([widths[:, 0] * first, (starts + widths * later)[:, 1:].flatten(1)], dim=1)
        weights = torch.cat([widths[:, 0] * first_weights, (widths * later_weights)[:, 1:].flatten(1)], dim=1)
        rates = Steps(past, surplus, None).rates
        jumps = torch.nn.functional.pad(rates, (1, 1)).diff()[..., None]
        children = [
            (self.kernel.as_curve().integral((part + start)[..., None] - past[:, None]) @ jumps)[..., 0]
            for part in times.split(8, dim=1)
        ]
        terms = [Term(past.new_ones(1, 1), Impulses(times, torch.cat(children, dim=1) * weights))]
        return self.offspring(terms, future) + total_masses(terms, future)


def chain_rule(quantities: Sequence[Tensor], leaves: Sequence[Tensor]) -> Tensor:
    """``d quantity / d leaf`` for each row: ``(quantities, leaves, series)``."""
    return torch.stack([row_gradients(quantity, leaves) for quantity in quantities])
