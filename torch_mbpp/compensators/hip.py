"""The Hawkes intensity process of Rizoiu et al. (WWW 2017)."""

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Source
from torch_mbpp._core.terms import Term
from torch_mbpp.compensators.recursion import RecursiveCompensator, recursion
from torch_mbpp.errors import InputError

_SUMMED_LAGS = 200


class HIPCompensator(RecursiveCompensator):
    """``method="hip"``: xᵢ = sᵢ + Σ_{j<i} xⱼ·φ(i − j), on unit intervals only.

    It samples the kernel at whole lags, so its parameters describe that recursion and not a process in continuous
    time. As in HIP, the ν of :class:`~torch_mbpp.Augmented` starts in the second interval.
    """

    is_discrete = True

    def source_terms(self, grid: Grid) -> list[Term]:
        terms = super().source_terms(grid)
        if grid.spacing is None or abs(grid.spacing - 1) > 1e-6:
            raise InputError(
                "method='hip' needs intervals of width 1 that start on a whole number, the same for all series. "
                "Use method='volterra' or 'lower_bound', which take any intervals."
            )
        later = torch.arange(grid.size, device=self.device) > 0
        return [
            Term(term.weight, Counts(term.source.masses(grid) * later)) if term.after_start else term for term in terms
        ]

    def _solver(self, grid: Grid) -> "_HIPSolver":
        return _HIPSolver(self, grid)

    def _transfer(self, targets: Tensor, origins: Tensor) -> Tensor:
        return self.kernel.as_curve().density((targets[:, 1:, None] - origins[:, None, 1:]).round())

    def kernel_mass(self, grid: Grid) -> Tensor:
        return grid.without_padding(self.kernel.as_curve().density(grid.edges[:, 1:])).sum(1, keepdim=True)

    @property
    def branching_ratio(self) -> Tensor:
        """Σ φ(k) over whole lags. Far out, the sum is the integral from half a lag on."""
        lags = torch.arange(1, _SUMMED_LAGS + 1, dtype=self.dtype, device=self.device)
        tail = self.kernel.as_curve().tail(lags.new_full((1, 1), _SUMMED_LAGS + 0.5))[:, 0]
        return (self.kernel.as_curve().density(lags[None]).sum(1) + tail).reshape(self.kernel.branching_ratio.shape)


class _HIPSolver:
    def __init__(self, method: HIPCompensator, grid: Grid) -> None:
        self.offspring = recursion(method, grid).offspring

    def excitation(self, source: Source) -> Tensor:
        # The intensity is constant over each unit interval, and so equals its count.
        return torch.nn.functional.pad(self.offspring(source), (1, 0))
