"""Fits whose parameters are shared or pooled across series, or have priors."""

from torch_mbpp.fitting.linked.driver import ready_to_take_apart, solve
from torch_mbpp.fitting.linked.links import Links, check_links
from torch_mbpp.fitting.linked.solver import LinkedFit

__all__ = ["LinkedFit", "Links", "check_links", "ready_to_take_apart", "solve"]
