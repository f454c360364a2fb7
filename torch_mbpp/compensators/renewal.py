"""The renewal equation of epidemiology."""

from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.terms import Term
from torch_mbpp.compensators.hip import HIPCompensator
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel, LagKernel


class RenewalCompensator(HIPCompensator):
    """``method="renewal"``: xᵢ = sᵢ + κ·Σₖ wₖ·xᵢ₋ₖ, which is exact for a :class:`~torch_mbpp.LagKernel`."""

    def __init__(self, kernel: Kernel, exogenous: Exogenous) -> None:
        super().__init__(kernel, exogenous)
        if not isinstance(kernel, LagKernel):
            raise InputError("method='renewal' needs weights by lag: a LagKernel, or --generation-time with weights.")

    def source_terms(self, grid: Grid) -> list[Term]:
        if grid.spacing is None or abs(grid.spacing - 1) > 1e-6:
            raise InputError(
                "Weights by lag need intervals that are all one unit of time wide. Give the generation time by its "
                "mean and sd, which suit any intervals."
            )
        return self.exogenous.source_terms(grid)

    @property
    def branching_ratio(self) -> Tensor:
        return self.kernel.branching_ratio
