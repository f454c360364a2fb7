"""Point processes, each made of a kernel and an exogenous function."""

from torch_mbpp.processes.base import Process
from torch_mbpp.processes.coupled import Coupled
from torch_mbpp.processes.hawkes import Hawkes
from torch_mbpp.processes.mbpp import MBPP

__all__ = ["MBPP", "Coupled", "Hawkes", "Process"]
