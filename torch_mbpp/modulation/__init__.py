"""Factors b(t) on the background and r(t) on the branching ratio."""

from torch_mbpp.modulation.base import Modulation, Modulations
from torch_mbpp.modulation.drift import Drift

__all__ = ["Drift", "Modulation", "Modulations"]
