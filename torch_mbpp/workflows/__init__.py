"""From a file to a run folder: whatever a command does, as one Python call."""

from torch_mbpp.workflows.calls import backtest, demo, download, fit, forecast, simulate, train
from torch_mbpp.workflows.run import Run

__all__ = ["Run", "backtest", "demo", "download", "fit", "forecast", "simulate", "train"]
