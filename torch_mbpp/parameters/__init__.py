"""Constrained, batched parameters: declared once, read in natural units."""

from torch_mbpp.parameters.domains import Amplitude, Domain, Positive, Real
from torch_mbpp.parameters.module import Bounds, Parametrised, Slot
from torch_mbpp.parameters.priors import Prior

__all__ = ["Amplitude", "Bounds", "Domain", "Parametrised", "Positive", "Prior", "Real", "Slot"]
