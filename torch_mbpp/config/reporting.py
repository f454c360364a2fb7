"""The stages of reporting, from options."""

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.observations.reporting import Reporting


def reporting(options: ModelOptions, panel: Panel | None) -> Reporting | None:
    return None
