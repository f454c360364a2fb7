"""Fitting many small problems at once."""

from torch_mbpp.fitting.api import fit
from torch_mbpp.fitting.backtesting import Backtest, backtest
from torch_mbpp.fitting.comparison import compare_kernels
from torch_mbpp.fitting.inference.uncertainty import Estimate
from torch_mbpp.fitting.result import FitResult
from torch_mbpp.fitting.status import STATUSES

__all__ = ["STATUSES", "Backtest", "Estimate", "FitResult", "backtest", "compare_kernels", "fit"]
