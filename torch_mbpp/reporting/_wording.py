"""What a fit means, for a reader who does not know the model."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from torch_mbpp.inference import FitResult, checks, contest
from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.inference.warnings import RIVAL_WORDS
from torch_mbpp.kernels import Kernel
from torch_mbpp.modulation import Covariates, Harmonics, Marks
from torch_mbpp.observations import Backlog, Weekday
from torch_mbpp.reporting._format import number

#: What each check finds when it passes, and when it fails.
CHECKS = {
    "Size of the errors": (
        "The data scatter about as much as the model expects.",
        "The data scatter more or less widely than the model expects.",
    ),
    "Pattern in the errors": (
        "One error says nothing about the next ones.",
        "Errors are related to earlier ones: the model misses something, such as a cycle, a trend or longer delays.",
    ),
    "Shape of the errors": (
        "High and low values come about as often as the model expects.",
        "High and low values do not come as often as the model expects.",
    ),
}
STATUS = {
    "converged": "The search found its best fit.",
    "at_bound": "The best fit has a parameter at the end of its range. A weight of exactly 0 is common and harmless.",
    "max_iterations": "The search stopped early, so the estimates may be off. Raise --max-iterations.",
    "no_data": "There were no events to fit, or a driver had no values. Nothing was fitted.",
    "failed": "No fit could be computed. Check the size of the counts, and any frozen parameters and bounds.",
}
GLOSSARY = {
    "Self-exciting": "Each event makes further events more likely for a while, as one case infects others.",
    "Outside events": "Those that no earlier event in the series triggered, such as imported cases. Also: immigrants.",
    "Branching ratio": (
        "The mean number of events that one event triggers directly, like a reproduction number averaged over the "
        "whole period. Below 1 every chain dies out. Causes of clustering that were not allowed for, such as "
        "seasons, pass for triggering."
    ),
    "Kernel": "How the events that one event triggers are spread over the time after it.",
    "Driver": "Another observed series that brings in outside events, as shares bring views.",
    "80% range": "About eight counts in ten should fall within it.",
}
#: A branching ratio within this of 1 gets the caution below.
CLOSE = contest.NEAR_ONE
NEAR_ONE = (
    "A ratio this close to 1 is also what counts give when they rise and fall in waves for other reasons, such as "
    "seasons or policy. It then says little more than that each count resembles the last."
)
_RATE = "events per {unit}"
_PARAMETERS = {
    RATIO: ("Branching ratio", "events triggered by each event"),
    "kappa": ("Strength of the kernel", ""),
    "gamma": ("Outside events at the very start", "events"),
    "nu": ("Steady rate of outside events", _RATE),
    "rate": ("Steady rate of outside events", _RATE),
    "season": ("Level of outside events in one season", ""),
    "mu": ("Effect of the driver", "outside events per unit of the driver"),
    "level": ("Level of outside events", _RATE),
    "initial": ("First rate of outside events", _RATE),
    "offset": ("Mean rate of outside events", _RATE),
    "amplitude": ("Swing in outside events", _RATE),
    "height": ("Rate of outside events", _RATE),
    "size": ("Burst of outside events", "events"),
    "frequency": ("Frequency of the swing", "radians per {unit}"),
    "past_rate": ("Rate of events before the data begin", _RATE),
    "mean": ("Mean delay", "{unit}s"),
    "dispersion": ("Extra noise in the counts", "0 is none; 1 doubles the variance"),
    "wander": ("Roughness of the drift", "variance that its logarithm gains in an interval"),
    "bend": ("Roughness of the drift's trend", "variance that it gains in an interval"),
    "reversion": ("Pull of the drift back to 0", "its rate in an interval"),
    "shared_wander": ("Roughness of the drift that series share", "variance that its logarithm gains in an interval"),
    "shared_reversion": ("Pull of the shared drift back to 0", "its rate in an interval"),
    "report_noise": ("Noise in the reports", "1 adds the variance of a Poisson count"),
    "report_noise_square": ("Proportional noise in the reports", "0.04 is an error of 20%"),
    "event_noise_square": ("Proportional noise in the events", "0.04 is an error of 20%"),
    "halving": ("Time in which the branching ratio halves", "{unit}s"),
    "depletion": (
        "Depletion",
        "people that an event uses up; if recent, the fall in log r per root of events per 100,000",
    ),
    "import_ratio": ("Branching ratio of imported events", "events triggered by each"),
}
_BY_OWNER = {
    Weekday: ("Reports on this day", "against the average day"),
    Backlog: ("Reports held back on this day", "as a share"),
    Covariates: ("Effect of the covariate", "change in the logarithm per unit"),
    Marks: ("Effect of an event's mark on its offspring", "0 is none"),
    Harmonics: ("Weight of a seasonal wave", "in the logarithm"),
}
_KERNEL_BY_TIME_POWER = {-1: "Speed at which an event's effect fades", 0: "Shape of the kernel", 1: "Time scale"}


def parameter(result: FitResult, name: str) -> tuple[str, str]:
    """What a parameter is, and its unit."""
    unit = result.data.timeline.unit_name
    moves = result.model.branching is not None
    if name == RATIO:
        return ("Mean branching ratio", "over all events") if moves else _PARAMETERS[name]
    if name == "kappa" and moves:
        return "Strength of the kernel", "before the factor that moves it"
    slot = result.task.parameter_slots(name)[name]
    owner, local, power = slot.owner, slot.local, slot.declaration.domain.time_power
    if type(owner) in _BY_OWNER:
        return _BY_OWNER[type(owner)]
    own_unit = {-1: f"per {unit}", 1: f"{unit}s"}.get(power, "")
    stem = local if local in _PARAMETERS else local.partition("_")[0]
    in_kernel = isinstance(owner, Kernel)
    if stem in _PARAMETERS and in_kernel == (stem in ("kappa", "mean")):
        meaning, text = _PARAMETERS[stem]
        return meaning, text.format(unit=unit)
    return _KERNEL_BY_TIME_POWER.get(power, "Parameter") if in_kernel else "Parameter", own_unit


def ratio_sentence(value: float, low: float, high: float) -> str:
    interval = f" (95% interval {low:.2f} to {high:.2f})" if math.isfinite(high) else ""
    if value == 0:
        return "The fit finds no sign that events trigger others."
    return f"Each event directly triggers about {value:.2f} others{interval}."


def finding(result: FitResult, row: int) -> str:
    """The first sentence on one fit. It names any rival that wins, or that the counts cannot rule out."""
    ratio = result.estimates[RATIO]
    value, low, high = (part[row].item() for part in (ratio.value, ratio.low, ratio.high))
    if RATIO not in result.contest:
        return ratio_sentence(value, low, high)
    interval = f"95% interval {low:.2f} " + (f"to {high:.2f}" if math.isfinite(high) else "or more")
    claim = f"each event directly triggers about {value:.2f} others ({interval})"
    if low == 0:
        claim = f"there is no clear sign that events trigger others (branching ratio {value:.2f}, {interval})"
    if won := [RIVAL_WORDS[name] for name in result.rival[row]]:
        return f"The counts are better explained with {' and '.join(won)}; allowing for that, {claim}."
    kinds, index = result.warning_kinds
    if possible := [words for name, words in RIVAL_WORDS.items() if f"possible {name}" in kinds[index[row]]]:
        return f"The counts do not rule out {' or '.join(possible)}; allowing for that, {claim}."
    return f"{claim[0].upper()}{claim[1:]}."


def rivals_among(result: FitResult) -> str:
    """The first sentence on many fits, if a rival wins in any."""
    wins = Counter(name for names in result.rival for name in names).most_common()
    listed = ", ".join(f"with {RIVAL_WORDS[name]} in {count:,}" for name, count in wins)
    sentence = f"Of {len(result):,} series, the counts are better explained {listed}; the estimates allow for that. "
    return sentence if wins else ""


def outcomes(values: Mapping[str, np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each of :data:`CHECKS`, whether there were enough observations for it, and whether it passes."""
    return dict(zip(CHECKS, checks.outcomes(values), strict=True))


def verdicts(values: Mapping[str, np.ndarray]) -> list[tuple[str, bool | None, str]]:
    """For one fit: each check's name, whether it passes (``None`` if it cannot be made), and what it found."""
    times = f"{number(float(values['residual_variance']) ** 0.5)} times as widely as"
    return [
        (name, bool(passed), CHECKS[name][not passed].replace("more or less widely than", times))
        if made
        else (name, None, "Too few observations to tell.")
        for name, (made, passed) in outcomes(values).items()
    ]


def fitted_caption(result: FitResult) -> str:
    if result.data.has_event_times:
        text = "Events are counted into equal intervals for this picture only; the fit used their exact times."
    elif result.criterion.traits().uses_method:
        text = "The line is the model's average course, which does not react to single counts."
        if result.is_tuned_for_forecasts:
            text += " Recent counts weigh most, so it may miss the early ones."
    else:
        text = "The line is what the model expects of each count, given the counts before it."
    return text + (" Observed outside events are not part of these counts." if result.data.separable else "")
