"""From events to reports: the stages of reporting, and the distributions of counts."""

from torch_mbpp.observations.distributions import CountDistribution, GeneralisedPoisson, NegativeBinomial, Poisson
from torch_mbpp.observations.noise import ReportNoise
from torch_mbpp.observations.reporting import Reading, Reporting, Stages
from torch_mbpp.observations.weekday import Weekday

__all__ = [
    "CountDistribution",
    "GeneralisedPoisson",
    "NegativeBinomial",
    "Poisson",
    "Reading",
    "ReportNoise",
    "Reporting",
    "Stages",
    "Weekday",
]
