"""Solvers and the coordinates that they work in. ``torch_mbpp.inference`` makes a result of their solution."""

from torch_mbpp._core.aliases import moved
from torch_mbpp.fitting.status import STATUSES

__all__ = ["STATUSES", "Backtest", "Estimate", "FitResult", "backtest", "compare_kernels", "fit"]
__getattr__ = moved(
    __name__,
    Backtest="inference",
    Estimate="inference",
    FitResult="inference",
    backtest="_public",
    compare_kernels="_public",
    fit="_public",
)
