"""Streams that excite each other."""

from torch_mbpp.processes.coupled.model import Coupled
from torch_mbpp.processes.coupled.stream import Stream

__all__ = ["Coupled", "Stream"]
