"""Regions that infect each other, as one system on a sparse graph."""

from torch_mbpp.processes.regions.model import Regions

__all__ = ["Regions"]
