"""Plots, the HTML report, and run folders. Matplotlib is loaded only when a plot or a report is first asked for."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_mbpp.io.saved_fit import SavedRun, load_run

if TYPE_CHECKING:
    from torch_mbpp.reporting.plots import (
        plot_autocorrelation,
        plot_decomposition,
        plot_fit,
        plot_forecast,
        plot_kernel,
        plot_parameter,
        plot_pit,
        plot_trajectory,
        plot_weekdays,
    )
    from torch_mbpp.reporting.report import write_report

__all__ = [
    "SavedRun",
    "load_run",
    "plot_autocorrelation",
    "plot_decomposition",
    "plot_fit",
    "plot_forecast",
    "plot_kernel",
    "plot_parameter",
    "plot_pit",
    "plot_trajectory",
    "plot_weekdays",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{'report' if name == 'write_report' else 'plots'}"), name)


def __dir__() -> list[str]:
    return __all__
