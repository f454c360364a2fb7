"""The stages of reporting, from options."""

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError, warn, warn_of_no_effect
from torch_mbpp.observations import Backlog, Delay, Incomplete, Reporting, ReportNoise, Stages, Thinning, Weekday
from torch_mbpp.processes import Process

_EFFECTS, _OPTIONS = ("weekday", "batched", "noise"), ("rate", "delay", "noise")


def has_reporting(options: ModelOptions, panel: Panel | None) -> bool:
    """Whether the counts are taken to differ from the events by more than noise that a drift brings with it."""
    known = options.reporting_options.keys() - {"noise"} or options.reporting_options.get("noise")
    return bool(options.reporting or known or (panel is not None and panel.storage.versions is not None))


def reporting(options: ModelOptions, panel: Panel | None) -> Reporting | None:
    _check_names(options)
    if has_reporting(options, panel):
        _check_model(options, panel)
    known, numbered = options.reporting_options, panel is not None and panel.timeline.origins.dtype.kind != "M"
    stages: list[Reporting] = []
    if "rate" in known:
        stages.append(Thinning(known["rate"]))
    if "delay" in known:
        stages.append(Delay(known["delay"], options.mid_stream))
    if "batched" in options.reporting:
        stages.append(Backlog(numbered, options.mid_stream))
    if "weekday" in options.reporting:
        stages.append(Weekday() if panel is None else Weekday.suited_to(panel))
    stages += _noise(options, panel)
    if panel is not None and panel.storage.versions is not None:
        stages.append(Incomplete())
    return Stages(*stages) if stages else None


def warn_of_unread_versions(model: Process, panel: Panel) -> None:
    if panel.storage.versions is not None and not any(isinstance(part, Incomplete) for part in model.modules()):
        warn("The data have versions, but the model takes the latest counts as final. Give it reporting=Incomplete().")


def _noise(options: ModelOptions, panel: Panel | None) -> list[Reporting]:
    """Real counts need it beside any drift or reporting, as far as the loss can learn it."""
    drifts, asked = options.drift != "none", options.reporting_options.get("noise")
    if asked is False or not (drifts or has_reporting(options, panel)) or _is_of_events(options, panel):
        return []
    if options.loss in ("auto", "conditional"):
        return [ReportNoise()]
    if drifts:
        # Without the events' own variance, the two square terms are one.
        return [ReportNoise(frozen=["event_noise_square"])]
    if asked or "noise" in options.reporting:
        warn_of_no_effect("Noise in reports", f"the loss {options.loss} reads only the means. Use --loss conditional")
    return []


def _is_of_events(options: ModelOptions, panel: Panel | None) -> bool:
    return options.process == "hawkes" or (panel is not None and panel.has_event_times)


def _check_names(options: ModelOptions) -> None:
    effects, noise = options.reporting, options.reporting_options.get("noise", True)
    for name in (name for name in effects if name not in _EFFECTS):
        raise InputError(f"--reporting takes any of {', '.join(_EFFECTS)}, not {name!r}.")
    for name in (name for name in options.reporting_options if name not in _OPTIONS):
        raise InputError(f"--reporting-options takes any of {', '.join(_OPTIONS)}, not {name!r}.")
    if not isinstance(noise, bool):
        raise InputError(f"noise in --reporting-options must be true or false, not {noise!r}.")
    if "noise" in effects and not noise:
        raise InputError("--reporting asks for noise, and --reporting-options for none. Leave out one of them.")
    if "weekday" in effects and "batched" in effects:
        raise InputError("--reporting weekday and batched can each give any weekly pattern. Choose one.")


def _check_model(options: ModelOptions, panel: Panel | None) -> None:
    if _is_of_events(options, panel):
        raise InputError(
            "Reporting acts on counts, under --process mbpp. Count event times with --interval, or leave out "
            "--reporting and --reporting-options."
        )
    if options.loss == "whittle":
        raise InputError("The Whittle loss knows no reporting or --as-of. Use --loss conditional.")
