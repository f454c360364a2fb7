"""Ways to solve ξ = s + φ∗ξ. Each is a module whose call gives Ξ(t)."""

from torch_mbpp.compensators.base import Compensator
from torch_mbpp.compensators.bounds import LowerBoundCompensator, UpperBoundCompensator
from torch_mbpp.compensators.closed_form import ClosedFormCompensator
from torch_mbpp.compensators.hip import HIPCompensator
from torch_mbpp.compensators.laplace import LaplaceCompensator
from torch_mbpp.compensators.renewal import RenewalCompensator
from torch_mbpp.compensators.series import SeriesCompensator
from torch_mbpp.compensators.volterra import VolterraCompensator

METHODS: dict[str, type[Compensator]] = {
    "closed_form": ClosedFormCompensator,
    "volterra": VolterraCompensator,
    "lower_bound": LowerBoundCompensator,
    "upper_bound": UpperBoundCompensator,
    "series": SeriesCompensator,
    "laplace": LaplaceCompensator,
    "hip": HIPCompensator,
    "renewal": RenewalCompensator,
}

__all__ = [
    "METHODS",
    "ClosedFormCompensator",
    "Compensator",
    "HIPCompensator",
    "LaplaceCompensator",
    "LowerBoundCompensator",
    "RenewalCompensator",
    "SeriesCompensator",
    "UpperBoundCompensator",
    "VolterraCompensator",
]
