"""Factors b(t) on the background and r(t) on the branching ratio, and g(mark) on an event's offspring."""

from torch_mbpp.modulation.base import Modulation, Modulations
from torch_mbpp.modulation.covariates import Covariates
from torch_mbpp.modulation.drift import Drift
from torch_mbpp.modulation.fading import Fading
from torch_mbpp.modulation.harmonics import Harmonics
from torch_mbpp.modulation.marks import Marks
from torch_mbpp.modulation.population import Depletion, PopulationSize

__all__ = [
    "Covariates",
    "Depletion",
    "Drift",
    "Fading",
    "Harmonics",
    "Marks",
    "Modulation",
    "Modulations",
    "PopulationSize",
]
