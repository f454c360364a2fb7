"""Building a model and a loss from names, as configs and saved runs give them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch_mbpp._options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.panel import IMMIGRANTS
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Augmented, Dassios, Driver, Exogenous, Sinusoid, Sum
from torch_mbpp.fitting._space import Task
from torch_mbpp.kernels import KERNELS
from torch_mbpp.losses import EndogenousICLLLoss, EndogenousPPLLLoss, EndogenousSSELoss, ICLLLoss, PPLLLoss, SSELoss
from torch_mbpp.processes import MBPP, Hawkes, Process

Choice = TypeVar("Choice")

#: Each loss, and its variant for data with immigrants.
LOSSES: dict[str, tuple[Any, Any]] = {
    "icll": (ICLLLoss, EndogenousICLLLoss),
    "sse": (SSELoss, EndogenousSSELoss),
    "ppll": (PPLLLoss, EndogenousPPLLLoss),
}
#: The parameters of Augmented that each background leaves at 0, and the function that it adds.
_BACKGROUNDS: dict[str, tuple[list[str], Any]] = {
    "augmented": ([], None),
    "constant": (["gamma"], None),
    "sinusoid": (["gamma", "nu"], Sinusoid),
    "dassios": (["gamma", "nu"], Dassios),
    "none": (["gamma", "nu"], None),
}


def resolve(options: ModelOptions, panel: Panel) -> ModelOptions:
    """Replace every ``auto``, so that a saved config repeats the run whatever a later release's defaults are."""
    events = panel.has_event_times
    defaults = {
        "process": "hawkes" if events else "mbpp",
        "background": "none" if panel.separable else "constant" if events else "augmented",
        "loss": "ppll" if events else "icll",
    }
    chosen: dict[str, Any] = {name: value for name, value in defaults.items() if getattr(options, name) == "auto"}
    options = replace(options, **chosen)
    model = build(options, panel.driver_names, panel.separable).model
    return replace(options, method=model.method) if isinstance(model, MBPP) else options


def build_process(options: ModelOptions, drivers: Sequence[str] = (), separable: bool = False) -> Process:
    """With every parameter at its default."""
    kernel, source = _choose(KERNELS, options.kernel, "kernel")(), _exogenous(options.background, drivers, separable)
    if _choose({"mbpp": True, "hawkes": False}, options.process, "process"):
        return MBPP(kernel, source, options.method, **options.method_options)
    if options.method != "auto" or options.method_options:
        raise InputError("A Hawkes process has no method to choose. Leave it out, or add --process mbpp.")
    return Hawkes(kernel, source)


def build(options: ModelOptions, drivers: Sequence[str], separable: bool) -> Task:
    task = Task(build_process(options, drivers, separable), _choose(LOSSES, options.loss, "loss")[separable]())
    task.set(**options.parameters)
    for name in options.frozen:
        if name not in options.parameters:
            task._slot(name)
            raise InputError(f"{name} is frozen but has no value. Give one, as in --parameters '{{{name}: 0.5}}'.")
        task.freeze(name)
    for name, (low, high) in options.bounds.items():
        if name not in options.parameters:
            # The default is only a placeholder, and need not lie within the user's range.
            task._slot(name)
            task.set(**{name: task.values()[name].clamp(low or -1e300, high)})
        task.bound(name, low, high)
    for name in options.parameters.keys() - options.frozen:
        owner, local = task._slot(name)
        if owner._raw(local).requires_grad:
            raise InputError(
                f"{name} has a value but is not frozen, and starts come from the data. Add --frozen {name}."
            )
    return task


def _exogenous(background: str, drivers: Sequence[str], separable: bool) -> Exogenous:
    absent, extra = _choose(_BACKGROUNDS, background, "background")
    if separable:
        if background != "none" or len(drivers) > 1:
            raise InputError(
                "Observed immigrants are all the outside events, so there can be no background or driver besides. "
                "To have those, give the immigrants as --exogenous and all events as the count."
            )
        return Driver(IMMIGRANTS)
    parts: list[Exogenous] = [extra()] if extra else []
    if drivers or len(absent) < 2:
        parts.append(Augmented(drivers, frozen=absent).set(**dict.fromkeys(absent, 0.0)))
    if not parts:
        raise InputError("With background 'none' and no driver, nothing starts the process. Give --exogenous.")
    return parts[0] if len(parts) == 1 else Sum(*parts)


def _choose(choices: Mapping[str, Choice], name: str, kind: str) -> Choice:
    if name not in choices:
        raise InputError(f"Unknown {kind} {name!r}. Choose one of {list(choices)}.")
    return choices[name]
