"""Collections of series, padded batches, and readers for files."""

from torch_mbpp.data.active import read_active
from torch_mbpp.data.batch import Batch
from torch_mbpp.data.panel import Panel

__all__ = ["Batch", "Panel", "read_active"]
