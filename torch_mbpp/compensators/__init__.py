"""Ways to solve ξ = s + φ∗ξ. Each is a module whose call gives Ξ(t)."""

from torch_mbpp.compensators.base import Compensator
from torch_mbpp.compensators.bounds import LowerBoundCompensator, UpperBoundCompensator
from torch_mbpp.compensators.closed_form import ClosedFormCompensator
from torch_mbpp.compensators.hip import HIPCompensator
from torch_mbpp.compensators.volterra import VolterraCompensator

METHODS: dict[str, type[Compensator]] = {
    "closed_form": ClosedFormCompensator,
    "volterra": VolterraCompensator,
    "lower_bound": LowerBoundCompensator,
    "upper_bound": UpperBoundCompensator,
    "hip": HIPCompensator,
}

__all__ = [
    "METHODS",
    "ClosedFormCompensator",
    "Compensator",
    "HIPCompensator",
    "LowerBoundCompensator",
    "UpperBoundCompensator",
    "VolterraCompensator",
]
