"""The factors on the branching ratio and the background, from options."""

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.modulation import Drift, Modulation


def modulations(options: ModelOptions, panel: Panel | None) -> dict[str, Modulation | None]:
    """The arguments ``branching`` and ``background`` of a process."""
    return {name: Drift() if options.drift in (name, "both") else None for name in ("branching", "background")}
