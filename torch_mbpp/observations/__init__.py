"""From events to reports: the stages of reporting, and the distributions of counts."""

from torch_mbpp.observations.delays import Backlog, Delay
from torch_mbpp.observations.distributions import CountDistribution, GeneralisedPoisson, NegativeBinomial, Poisson
from torch_mbpp.observations.noise import ReportNoise
from torch_mbpp.observations.reporting import Reading, Reporting, Stages
from torch_mbpp.observations.shares import Incomplete, Thinning
from torch_mbpp.observations.weekday import Weekday

__all__ = [
    "Backlog",
    "CountDistribution",
    "Delay",
    "GeneralisedPoisson",
    "Incomplete",
    "NegativeBinomial",
    "Poisson",
    "Reading",
    "ReportNoise",
    "Reporting",
    "Stages",
    "Thinning",
    "Weekday",
]
