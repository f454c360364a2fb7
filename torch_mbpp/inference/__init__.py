"""What a fit can and cannot tell: results, uncertainty, warnings, checks of fit and backtests."""

from torch_mbpp.inference.backtesting import Backtest
from torch_mbpp.inference.linked import Pool
from torch_mbpp.inference.result import FitResult
from torch_mbpp.inference.uncertainty import Estimate

__all__ = ["Backtest", "Estimate", "FitResult", "Pool"]
