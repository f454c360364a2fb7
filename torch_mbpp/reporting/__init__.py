"""Run folders: writing results, and opening them again."""

from torch_mbpp.reporting.saved import SavedRun, load_run

__all__ = ["SavedRun", "load_run"]
