"""Exogenous functions s: the rate of events that come from outside."""

from torch_mbpp.exogenous.augmented import Augmented
from torch_mbpp.exogenous.base import Exogenous, Product, Scaled, Sum
from torch_mbpp.exogenous.driven import Driven
from torch_mbpp.exogenous.imports import Imports
from torch_mbpp.exogenous.observed import LHPP, Driver, MultiImpulse
from torch_mbpp.exogenous.observed_past import ObservedPast
from torch_mbpp.exogenous.parametric import Constant, Dassios, Function, Impulse, Rectangle, Sinusoid
from torch_mbpp.exogenous.seasonal import Seasonal
from torch_mbpp.exogenous.steady_past import SteadyPast

__all__ = [
    "LHPP",
    "Augmented",
    "Constant",
    "Dassios",
    "Driven",
    "Driver",
    "Exogenous",
    "Function",
    "Imports",
    "Impulse",
    "MultiImpulse",
    "ObservedPast",
    "Product",
    "Rectangle",
    "Scaled",
    "Seasonal",
    "Sinusoid",
    "SteadyPast",
    "Sum",
]
