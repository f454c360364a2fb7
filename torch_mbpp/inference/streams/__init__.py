"""What a fit of several streams adds to a result."""

from torch_mbpp.inference.streams.result import CoupledResult

__all__ = ["CoupledResult"]
