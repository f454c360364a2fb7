"""The stages of reporting, from options."""

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.observations import Reporting, ReportNoise, Stages, Weekday


def reporting(options: ModelOptions, panel: Panel | None) -> Reporting | None:
    stages: list[Reporting] = []
    if "weekday" in options.reporting:
        stages.append(Weekday() if panel is None else Weekday.suited_to(panel))
    if (options.reporting or options.drift != "none") and options.reporting_options.get("noise", True):
        stages.append(ReportNoise())
    return Stages(*stages) if stages else None
