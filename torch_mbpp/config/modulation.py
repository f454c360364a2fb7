"""The factors on the branching ratio and the background, from options."""

from typing import Any

import numpy as np

from torch_mbpp.config.choices import choose
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.storage import POPULATION
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.modulation import (
    Covariates,
    Depletion,
    Drift,
    Fading,
    Harmonics,
    Modulation,
    Modulations,
    PopulationSize,
)
from torch_mbpp.modulation.marks import MarkKind, likely_kind
from torch_mbpp.processes.mbpp import APPROXIMATE_METHODS

_FACTORS = ("branching", "background")
_TARGETS = {"branching": _FACTORS[:1], "background": _FACTORS[1:], "both": _FACTORS}
_SOURCES = ("covariates", "harmonics", "population")
#: The further keys of the options, and the option that each needs.
_NEEDS = {"order": "harmonics", "drift": "drift", "depletion": "population"}


def is_modulated(options: ModelOptions, panel: Panel | None) -> bool:
    """Whether covariates, harmonics, a population or fading multiply the model."""
    return options.fading or any(_given(options, panel).values())


def modulations(options: ModelOptions, panel: Panel | None) -> dict[str, Modulation | None]:
    """The arguments ``branching`` and ``background`` of a process."""
    given, settings = _given(options, panel), options.modulation_options
    for name in settings.keys() - {*_SOURCES, *_NEEDS}:
        raise InputError(f"--modulation-options has no key {name!r}. Its keys are {[*_SOURCES, *_NEEDS]}.")
    for name in settings:
        if not (given | {"drift": options.drift != "none"})[source := _NEEDS.get(name, name)]:
            warn_of_no_effect(f"{name} in --modulation-options", f"there is no --{source}")
    targets = {name: _targets(name, options, panel) if given[name] else () for name in _SOURCES}
    reverting = choose({"walk": False, "reverting": True}, str(settings.get("drift", "walk")), "kind of drift")
    recent = choose({"total": False, "recent": True}, str(settings.get("depletion", "total")), "kind of depletion")
    if "drift" in options.shared and options.drift == "none":
        raise InputError("--shared drift adds a common path to a drift, but there is none. Add --drift.")
    # Where both drift, the common path is the branching ratio's.
    common = "" if "drift" not in options.shared else "branching" if options.drift == "both" else options.drift
    found: dict[str, Modulation | None] = {}
    for factor in _FACTORS:
        parts: list[Modulation] = []
        if options.drift in (factor, "both"):
            parts.append(Drift(reverting=reverting, shared=factor == common))
        if options.fading and factor == "branching":
            parts.append(Fading())
        if factor in targets["covariates"]:
            parts.append(Covariates(given["covariates"], prefix=factor))
        if factor in targets["harmonics"]:
            parts += [_harmonics(period, options, panel, factor) for period in given["harmonics"]]
        if factor in targets["population"]:
            parts.append(Depletion(recent=recent) if factor == "branching" else PopulationSize())
        for part in parts if panel is not None else ():
            part.prepare(panel)  # type: ignore[arg-type]
        found[factor] = Modulations(*parts) if len(parts) > 1 else next(iter(parts), None)
    return found


def mark_kind(options: ModelOptions, panel: Panel | None) -> MarkKind | None:
    """``None`` for data without marks."""
    if panel is None or panel.storage.marks is None:
        return None
    return options.mark_kind or likely_kind(panel.storage.marks.values)


def _given(options: ModelOptions, panel: Panel | None) -> dict[str, list[Any]]:
    columns = [] if panel is None else panel.covariate_names
    return {
        "covariates": [name for name in columns if name != POPULATION],
        "harmonics": list(dict.fromkeys(options.harmonics)),
        "population": [name for name in columns if name == POPULATION],
    }


def _targets(source: str, options: ModelOptions, panel: Panel | None) -> tuple[str, ...]:
    """By default both, where the model has both: an effect left out of one would be put down to the other."""
    is_observed = panel is not None and panel.separable
    has_none = options.background == "none" and not (panel is not None and panel.driver_names)
    default = "branching" if is_observed or has_none else "both"
    default = "background" if options.method in APPROXIMATE_METHODS else default
    targets = choose(_TARGETS, str(options.modulation_options.get(source, default)), f"target of {source}")
    if "background" in targets and (is_observed or has_none):
        why = "observed immigrants are all the outside events" if is_observed else "the model has none"
        raise InputError(f"--{source} cannot act on the background: {why}. Let it act on branching.")
    return targets


def _harmonics(period: float, options: ModelOptions, panel: Panel | None, factor: str) -> Harmonics:
    prefix = factor if len(options.harmonics) == 1 else f"{factor}_{period:g}".replace(".", "_")
    part = Harmonics(period, options.modulation_options.get("order", 1), prefix=prefix)
    if panel is not None and not panel.has_event_times:
        width = float(np.median(panel.batch([0]).edges.diff()))
        if period / part.order <= 2 * width:
            raise InputError(
                f"Intervals of {width:g} cannot show a wave with a period of {period / part.order:g}. "
                "Give --harmonics a longer period, or a lower order."
            )
    return part
