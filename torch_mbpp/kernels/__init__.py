"""Kernels φ: the rate at which an event has offspring, by its age."""

from torch_mbpp.kernels.base import Kernel
from torch_mbpp.kernels.exponential import ExponentialKernel
from torch_mbpp.kernels.power_law import PowerLawKernel
from torch_mbpp.kernels.rayleigh import RayleighKernel

KERNELS: dict[str, type[Kernel]] = {
    "exponential": ExponentialKernel,
    "power_law": PowerLawKernel,
    "rayleigh": RayleighKernel,
}

__all__ = ["KERNELS", "ExponentialKernel", "Kernel", "PowerLawKernel", "RayleighKernel"]
