"""Kernels φ: the rate at which an event has offspring, by its age."""

from torch_mbpp.kernels.base import Kernel, KernelSum
from torch_mbpp.kernels.exponential import ExponentialKernel
from torch_mbpp.kernels.exponential_sum import ExponentialSumKernel
from torch_mbpp.kernels.gamma import GammaKernel
from torch_mbpp.kernels.lags import LagKernel
from torch_mbpp.kernels.matrix import KernelMatrix
from torch_mbpp.kernels.power_law import PowerLawKernel
from torch_mbpp.kernels.rayleigh import RayleighKernel

KERNELS: dict[str, type[Kernel]] = {
    "exponential": ExponentialKernel,
    "power_law": PowerLawKernel,
    "rayleigh": RayleighKernel,
    "gamma": GammaKernel,
    "exponential_sum": ExponentialSumKernel,
}

__all__ = [
    "KERNELS",
    "ExponentialKernel",
    "ExponentialSumKernel",
    "GammaKernel",
    "Kernel",
    "KernelMatrix",
    "KernelSum",
    "LagKernel",
    "PowerLawKernel",
    "RayleighKernel",
]
