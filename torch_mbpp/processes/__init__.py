"""Point processes, each made of a kernel and an exogenous function."""

from torch_mbpp.processes.mbpp import MBPP

__all__ = ["MBPP"]
