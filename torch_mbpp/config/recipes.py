"""Building a model and a loss from names, as configs and saved runs give them."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from torch_mbpp.config.choices import choose
from torch_mbpp.config.modulation import is_modulated, mark_kind, modulations
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.reporting import has_reporting, reporting
from torch_mbpp.config.sharing import Module, declare_sharing
from torch_mbpp.config.sources import kernel_and_source
from torch_mbpp.config.streams import coupled_process
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError, warn
from torch_mbpp.fitting.setup import counted_streams, for_each_stream
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import ForecastRule
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import (
    ConditionalLoss,
    EndogenousConditionalLoss,
    EndogenousGammaLoss,
    EndogenousICLLLoss,
    EndogenousNegativeBinomialLoss,
    EndogenousPPLLLoss,
    EndogenousSSELoss,
    EndogenousTweedieLoss,
    GammaLoss,
    ICLLLoss,
    NegativeBinomialLoss,
    Objective,
    PPLLLoss,
    SSELoss,
    TweedieLoss,
    WhittleLoss,
)
from torch_mbpp.losses.conditional import APPROXIMATE_METHODS
from torch_mbpp.modulation import Marks
from torch_mbpp.processes import MBPP, Hawkes, Process

_HALF_LIFE = 14

#: Each loss, and its variant for data with immigrants.
LOSSES: dict[str, tuple[Any, Any]] = {
    "icll": (ICLLLoss, EndogenousICLLLoss),
    "sse": (SSELoss, EndogenousSSELoss),
    "gamma": (GammaLoss, EndogenousGammaLoss),
    "tweedie": (TweedieLoss, EndogenousTweedieLoss),
    "negative_binomial": (NegativeBinomialLoss, EndogenousNegativeBinomialLoss),
    "conditional": (ConditionalLoss, EndogenousConditionalLoss),
    "whittle": (WhittleLoss, None),
    "ppll": (PPLLLoss, EndogenousPPLLLoss),
}
_WAVE = {"frequency": 1.0, "amplitude": 1.0, "phase": 0.0}


def resolve(options: ModelOptions, panel: Panel, horizon: int) -> tuple[ModelOptions, str]:
    """Replace every ``auto``, so that a saved config repeats the run whatever a later release's defaults are.

    Returns:
        The options, and why the loss was chosen if it was ``auto``.
    """
    asked, (options, reason) = options, choose_for_data(options, panel, horizon)
    model = build_for(options, panel).model
    options = replace(options, rivals="on" if wants_rivals(asked, model, panel, horizon) else "off")
    return replace(options, method=model.method) if isinstance(model, MBPP) else options, reason


def wants_rivals(asked: ModelOptions, model: Process, panel: Panel, horizon: int) -> bool:
    """``asked`` are the options as the user gave them: whoever names a loss gets that model's own estimates."""
    if asked.rivals != "auto":
        return choose({"on": True, "off": False}, asked.rivals, "rivals")
    is_one_count = not (panel.has_event_times or panel.stream_names)
    return asked.loss == "auto" and not horizon and is_one_count and model.branching is None


def choose_for_data(options: ModelOptions, panel: Panel, horizon: int) -> tuple[ModelOptions, str]:
    """As :func:`resolve`, but for the method, which depends on the kernel."""
    events, reason = panel.has_event_times, ""
    if options.process == "auto":
        options = replace(options, process="hawkes" if events else "mbpp")
    if options.loss == "auto":
        loss, defaults, reason = _automatic_loss(options, panel, horizon)
        options = replace(options, loss=loss, loss_options=defaults | options.loss_options)
    if options.background == "auto":
        # A first burst of unknown size would contradict these.
        steady = events or options.loss == "whittle" or options.mid_stream
        options = replace(options, background="none" if panel.separable else "constant" if steady else "augmented")
    if kind := mark_kind(options, panel):
        options = replace(options, mark_kind=kind)
    if options.background == "sinusoid":
        options = _with_its_wave(options)
    return options, reason


def _with_its_wave(options: ModelOptions) -> ModelOptions:
    """A sinusoid's shape is never fitted, so whatever the user has not set is named, and written into the config."""
    unset = {name: value for name, value in _WAVE.items() if name not in options.parameters}
    if unset.keys() & {"frequency", "amplitude"}:
        fixed = ", ".join(f"{name} {value:g}" for name, value in unset.items())
        warn(
            f"The background sinusoid is offset + amplitude·sin(frequency·t + phase), and holds {fixed} fixed, as in "
            "the paper. If your data have another wave, the branching ratio will be wrong. Set them with --parameters: "
            "for a period of 52, the frequency is 2π/52 = 0.121. To fit a wave, use --harmonics 52 instead."
        )
    return replace(options, parameters=unset | options.parameters)


def resolve_rule(
    rule: ForecastRule | Literal["auto"], options: ModelOptions, horizon: int, panel: Panel | None = None
) -> ForecastRule:
    """``options`` are as the user gave them: whoever names a loss gets that model's own forecast.

    A blend is forecast by paths, and so is a model with a drift, factors or reporting.
    """
    if rule != "auto":
        return rule
    if not horizon or (panel is not None and (panel.has_event_times or panel.stream_names)):
        return "model"
    if _asks_for_blend(options):
        return "paths"
    if options.drift != "none" or has_reporting(options, panel) or is_modulated(options, panel):
        return "model" if options.method in APPROXIMATE_METHODS else "paths"
    return "robust" if options.loss == "auto" and not options.season else "model"


def wants_blend(asked: ModelOptions, rule: ForecastRule, horizon: int, panel: Panel) -> bool:
    """``asked`` are the options as the user gave them, and ``rule`` is resolved."""
    is_one_count = not (panel.has_event_times or panel.stream_names)
    return _asks_for_blend(asked) and rule == "paths" and horizon > 0 and is_one_count


def _asks_for_blend(asked: ModelOptions) -> bool:
    return choose({"auto": asked.loss == "auto", "on": True, "off": False}, asked.blend, "blend")


def _automatic_loss(options: ModelOptions, panel: Panel, horizon: int) -> tuple[str, dict[str, Any], str]:
    if panel.has_event_times:
        return "ppll", {}, "Chose the loss ppll, the exact likelihood of event times."
    if panel.stream_names:
        reason = "Chose the loss conditional, with extra dispersion, because it tells who drives whom by the bursts."
        return "conditional", {"dispersion": True}, reason
    if options.drift != "none" or has_reporting(options, panel):
        reason = "Chose the loss conditional, with extra dispersion, because it follows a drift and noisy reports."
        return "conditional", {"dispersion": True}, reason
    if horizon and is_modulated(options, panel) and options.method not in APPROXIMATE_METHODS:
        reason = "Chose the loss conditional, with extra dispersion, because it learns the effects from all the counts."
        return "conditional", {"dispersion": True}, reason
    if horizon:
        half_life = max(_HALF_LIFE, horizon / 2, 2 * (options.season or 0))
        half_life = options.loss_options.get("half_life", half_life)
        reason = f"Chose the loss gamma with half_life {half_life:g}, which follows the latest counts."
        return "gamma", {"half_life": half_life, "shift": 1.0}, reason
    if options.method in APPROXIMATE_METHODS:
        return "icll", {}, f"Chose the loss icll, because the method {options.method} gives only mean counts."
    reason = (
        "Chose the loss conditional, with extra dispersion, because there is no horizon: it tells background from "
        "self-excitation by the bursts, which the mean counts cannot."
    )
    return "conditional", {"dispersion": True}, reason


def build_process(
    options: ModelOptions,
    drivers: Sequence[str] = (),
    separable: bool = False,
    kernel: Kernel | None = None,
    *,
    panel: Panel | None = None,
) -> Process:
    """With every parameter at its default. A ``kernel`` takes the place of the one that the options name.

    ``panel`` is for the parts that depend on the data's covariates and calendar.
    """
    if panel is not None and panel.stream_names:
        return coupled_process(options, panel, kernel)
    if options.stream_options:
        raise InputError("--stream-options describes several streams. Name them with --streams.")
    kernel, source = kernel_and_source(options, drivers, separable, kernel, panel)
    parts: dict[str, Any] = modulations(options, panel) | {"reporting": reporting(options, panel)}
    kind = mark_kind(options, panel)
    if choose({"mbpp": True, "hawkes": False}, options.process, "process"):
        if kind is not None:
            raise InputError("An MBPP has no single events for --marks to act on. Leave out --process mbpp.")
        return MBPP(kernel, source, options.method, **parts, **options.method_options)
    if options.method != "auto" or options.method_options:
        raise InputError("A Hawkes process has no method to choose. Leave it out, or add --process mbpp.")
    if parts.pop("reporting") is not None:
        raise InputError("--reporting describes counts, not event times. Count the events with --interval.")
    return Hawkes(kernel, source, **parts, marks=None if kind is None else Marks(kind).to(kernel.device, kernel.dtype))


def build_for(options: ModelOptions, panel: Panel) -> Task:
    return build(options, panel.driver_names, panel.separable, panel)


def build(options: ModelOptions, drivers: Sequence[str], separable: bool, panel: Panel | None = None) -> Task:
    model = build_process(options, drivers, separable, panel=panel)
    loss = for_each_stream(build_loss(options, separable), [] if panel is None else counted_streams(model, panel))
    return constrain(Task(model, loss), options)


def constrain(task: Module, options: ModelOptions) -> Module:
    """In place: the values, bounds, sharing and priors that the options give."""
    task.set(**options.parameters)
    for name in options.frozen:
        if name not in options.parameters:
            task.parameter_slots(name)
            raise InputError(f"{name} is frozen but has no value. Give one, as in --parameters '{{{name}: 0.5}}'.")
        task.freeze(name)
    for name, (low, high) in options.bounds.items():
        if name not in options.parameters:
            # The default is only a placeholder, and need not lie within the user's range.
            task.parameter_slots(name)
            task.set(**{name: task.values()[name].clamp(low or -1e300, high)})
        task.bound(name, low, high)
    for name in options.parameters.keys() - options.frozen:
        if task.parameter_slots(name)[name].is_free:
            raise InputError(
                f"{name} has a value but is not frozen, and starts come from the data. Add --frozen {name}."
            )
    return declare_sharing(task, options.shared, options.pooled, options.priors)


def build_loss(options: ModelOptions, separable: bool) -> Objective:
    kind = choose(LOSSES, options.loss, "loss")[separable]
    if kind is None:
        raise InputError(f"The loss {options.loss} cannot use observed immigrants. Use --loss auto.")
    known = [name for name in inspect.signature(kind).parameters if name != "reduction"]
    for name in options.loss_options.keys() - known:
        raise InputError(f"The loss {options.loss} has no option {name!r}. Its options are {known or 'none'}.")
    return kind(**options.loss_options)
