"""Constrained, batched parameters: declared once, read in natural units."""

from torch_mbpp.parameters.domains import Amplitude, Domain, Positive, Real
from torch_mbpp.parameters.module import Bounds, Parametrised, Slot

__all__ = ["Amplitude", "Bounds", "Domain", "Parametrised", "Positive", "Real", "Slot"]
