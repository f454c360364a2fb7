"""Fitting many small problems at once."""

from torch_mbpp.fitting.api import fit
from torch_mbpp.fitting.comparison import compare_kernels
from torch_mbpp.fitting.inference.uncertainty import Estimate
from torch_mbpp.fitting.result import FitResult
from torch_mbpp.fitting.status import STATUSES

__all__ = ["STATUSES", "Estimate", "FitResult", "compare_kernels", "fit"]
