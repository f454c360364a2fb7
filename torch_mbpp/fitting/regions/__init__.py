"""Fitting regions: Levenberg–Marquardt on the common parameters, with a Schur complement for each region's own."""

from torch_mbpp.fitting.regions.ridge import Ridge
from torch_mbpp.fitting.regions.solver import RegionSolution, solve
from torch_mbpp.fitting.regions.space import RegionSpace

__all__ = ["RegionSolution", "RegionSpace", "Ridge", "solve"]
