"""From events to reports: the distributions of counts."""

from torch_mbpp.observations.distributions import CountDistribution, GeneralisedPoisson, NegativeBinomial, Poisson

__all__ = ["CountDistribution", "GeneralisedPoisson", "NegativeBinomial", "Poisson"]
