"""Sampling event times, and censoring them into the paper's six scenarios."""

from torch_mbpp.simulation.api import simulate
from torch_mbpp.simulation.coupled import CoupledRealisation
from torch_mbpp.simulation.realisation import Realisation

__all__ = ["CoupledRealisation", "Realisation", "simulate"]
