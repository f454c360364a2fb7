"""The result of a fit to regions."""

from torch_mbpp.inference.regions.result import RegionsResult, fit_regions

__all__ = ["RegionsResult", "fit_regions"]
