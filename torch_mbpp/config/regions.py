"""The model for regions, from options."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from torch_mbpp.config.choices import choose
from torch_mbpp.config.generation_time import known_kernel
from torch_mbpp.config.modulation import modulations
from torch_mbpp.config.options import FitOptions, ModelOptions
from torch_mbpp.config.parser import flag
from torch_mbpp.config.recipes import constrain
from torch_mbpp.config.settings import Settings
from torch_mbpp.data import Panel
from torch_mbpp.data.storage import POPULATION
from torch_mbpp.errors import InputError
from torch_mbpp.kernels import KERNELS
from torch_mbpp.processes.regions import Regions

_GRAPH_KEYS = ("reach", "lags", "both_ways")
_SERVED = {
    *("kernel", "generation_time", "harmonics", "modulation_options"),
    *("parameters", "frozen", "bounds", "shared", "pooled", "priors"),
    *("train", "horizon", "future_drivers", "what_if", "seed", "max_iterations"),
}
#: What ``auto`` means for regions.
RESOLVED = {
    "loss": "conditional",
    "background": "constant",
    "rivals": "off",
    "blend": "off",
    "forecast": "paths",
    "process": "mbpp",
}


def check_for_regions(settings: Settings) -> None:
    for name, default in (asdict(ModelOptions()) | asdict(FitOptions())).items():
        if name not in _SERVED and settings.given.get(name, default) not in (default, RESOLVED.get(name, default)):
            raise InputError(f"{flag(name)} cannot go with --neighbours. Leave it out.")
    for name in sorted(settings["neighbour_options"].keys() - set(_GRAPH_KEYS)):
        raise InputError(f"--neighbour-options has no key {name!r}. Its keys are {list(_GRAPH_KEYS)}.")
    if not isinstance(both_ways := settings["neighbour_options"].get("both_ways", False), bool):
        raise InputError(f"both_ways must be true or false, not {both_ways!r}.")


def build_regions(settings: Settings, panel: Panel, links: Sequence[Sequence[Any]]) -> Regions:
    options = settings.group(ModelOptions)
    kernel = known_kernel(options) if options.generation_time else choose(KERNELS, options.kernel, "kernel")()
    given = {name: value for name, value in settings["neighbour_options"].items() if name != "both_ways"}
    if "weights" in options.generation_time:
        given = {"lags": len(options.generation_time["weights"])} | given
    population = POPULATION if POPULATION in panel.covariate_names else None
    if population:
        # Over several waves people become susceptible again, so depletion must be asked for.
        options = replace(options, modulation_options={"population": "background"} | options.modulation_options)
    arguments: dict[str, Any] = modulations(options, panel) | given
    model = Regions(panel.ids, links, kernel, population=population, **arguments)
    return constrain(model, options)
