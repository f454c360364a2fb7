"""One filter for every kernel, gap and interval length: each report's distribution given the earlier ones."""

from torch_mbpp.processes.filter.running import Filter

__all__ = ["Filter"]
