"""Numerical inversion of the Laplace transform in the paper's Theorem 1."""

from torch_mbpp._core.grid import Grid
from torch_mbpp.compensators._contour_response import FINEST_LEVEL, ContourResponse
from torch_mbpp.compensators._refinement import RefiningCompensator
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel


class LaplaceCompensator(RefiningCompensator):
    """``method="laplace"``: inverts Φ̂/(1 − Φ̂) along a contour, and convolves the result with s.

    The contour must enclose every pole, which is certain only for positive mixtures of exponentials, such as the
    exponential and power-law kernels. Since s is never transformed, it may hold jumps and impulses.
    """

    def __init__(self, kernel: Kernel, exogenous: Exogenous, tolerance: float = 1e-5) -> None:
        super().__init__(kernel, exogenous, tolerance)
        if not kernel.is_completely_monotone:
            raise InputError(
                f"method='laplace' is not valid for {type(kernel).__name__}: it is not a mixture of exponentials, so "
                "its transform may have poles outside the contour. Use method='volterra'."
            )

    def _response(self, grid: Grid, level: int) -> ContourResponse:
        return ContourResponse(self.kernel, grid, level)

    def _finest_level(self, grid: Grid) -> int:
        return FINEST_LEVEL
