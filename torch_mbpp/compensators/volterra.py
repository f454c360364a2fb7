"""The numerical method for any kernel and any exogenous function."""

from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.compensators._contour_response import FINEST_LEVEL, ContourResponse
from torch_mbpp.compensators._refinement import RefiningCompensator
from torch_mbpp.compensators.cell_response import CellResponse, cells_at, finest_level
from torch_mbpp.compensators.superposition import Response
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel


class VolterraCompensator(RefiningCompensator):
    """``method="volterra"``: any kernel, any intervals, with the error controlled series by series.

    Most kernels are solved on cells, to fourth order, and the cells are halved until the result settles.
    A mixture of exponentials, such as the power law, needs no cells and is solved exactly however narrow it is.

    Args:
        kernel: Any kernel.
        exogenous: Any exogenous function.
        tolerance: The relative change between two resolutions at which a series is settled.
        cells: Use this many cells per interval (and twice as many, to extrapolate) with no control of the error.
    """

    def __init__(self, kernel: Kernel, exogenous: Exogenous, tolerance: float = 1e-5, cells: int | None = None) -> None:
        super().__init__(kernel, exogenous, tolerance)
        if cells is not None and (not isinstance(cells, int) or cells < 1):
            raise InputError(f"cells must be a whole number of at least 1, but got {cells!r}.")
        self.cells = cells
        self._level = None if cells is None else 0

    @property
    def _needs_no_cells(self) -> bool:
        return _needs_no_cells(self.kernel)

    @property
    def _search_level(self) -> int:
        return 0 if self._needs_no_cells or self.cells else 1

    def needed_levels(self, grid: Grid) -> Tensor | None:
        return None if self.cells else super().needed_levels(grid)

    def _response(self, grid: Grid, level: int) -> Response:
        if self.cells:
            return CellResponse(self.kernel, grid, self.cells * (1 if grid.even else grid.size))
        return response_at(self.kernel, grid, level)

    def _finest_level(self, grid: Grid) -> int:
        return FINEST_LEVEL if self._needs_no_cells else finest_level(grid)


def response_at(kernel: Kernel, grid: Grid, level: int) -> Response:
    """A kernel's impulse response at one level of resolution."""
    if _needs_no_cells(kernel):
        return ContourResponse(kernel, grid, level)
    return CellResponse(kernel, grid, cells_at(grid, level))


def _needs_no_cells(kernel: Kernel) -> bool:
    return kernel.is_mixture or kernel.is_exponential_sum
