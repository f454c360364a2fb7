"""Collections of series and padded batches of them. Files are read in ``torch_mbpp.io``."""

from torch_mbpp._core.aliases import moved
from torch_mbpp.data.batch import Batch
from torch_mbpp.data.panel import Panel

__all__ = ["Batch", "Panel", "read_active"]
__getattr__ = moved(__name__, read_active="io.active")
