"""The truncated series of convolutions of the paper's Theorem 2."""

from torch_mbpp._core.grid import Grid
from torch_mbpp.compensators._refinement import RefiningCompensator
from torch_mbpp.compensators.cell_response import CellResponse, cells_at, finest_level
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel


class SeriesCompensator(RefiningCompensator):
    """``method="series"``: h ≈ φ + φ∗φ + ..., so only the first ``terms`` generations of offspring are counted.

    It is a lower bound. With a branching ratio n < 1 it misses at most a share n^(terms + 1) of all events.

    Args:
        kernel: Any kernel.
        exogenous: Any exogenous function.
        terms: The number of generations.
        tolerance: For the convolutions, which are computed as in ``volterra``. It does not cover the truncation.
    """

    def __init__(self, kernel: Kernel, exogenous: Exogenous, terms: int = 256, tolerance: float = 1e-5) -> None:
        super().__init__(kernel, exogenous, tolerance)
        if not isinstance(terms, int) or terms < 1:
            raise InputError(f"terms must be a whole number of at least 1, but got {terms!r}.")
        self.terms = terms

    @property
    def _search_level(self) -> int:
        return 1

    def _response(self, grid: Grid, level: int) -> CellResponse:
        return CellResponse(self.kernel, grid, cells_at(grid, level), self.terms)

    def _finest_level(self, grid: Grid) -> int:
        return finest_level(grid)
