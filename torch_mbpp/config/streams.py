"""A model of several streams, from options. Each stream gets the parts that it would get alone."""

from dataclasses import replace
from typing import Any

from torch_mbpp.config.modulation import mark_kind, modulations
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.parser import flag
from torch_mbpp.config.reporting import reporting
from torch_mbpp.config.sources import kernel_and_source
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.kernels import Kernel, KernelMatrix
from torch_mbpp.modulation import Marks
from torch_mbpp.processes import Coupled

_KEYS = ("shape_by", "zero", "sparsity", "per_stream")
_PER_STREAM = ("background", "season", "harmonics", "modulation_options", "reporting", "reporting_options")
_FOR_ONE_STREAM = ("method", "method_options", "mid_stream", "drift", "import_ratio")


def coupled_process(options: ModelOptions, panel: Panel, kernel: Kernel | None) -> Coupled:
    _check(options, panel)
    parts: dict[str, dict[str, Any]] = {}
    for name in panel.stream_names:
        stream, own = panel.stream(name), _options_of(name, options)
        # A burst at time 0 has no intensity to score event times by.
        if stream.has_event_times and own.background == "augmented":
            own = replace(own, background="constant")
        shape, source = kernel_and_source(own, stream.driver_names, stream.separable, kernel, stream)
        found: dict[str, Any] = {"exogenous": source, **modulations(own, stream)}
        if panel.has_event_times or not stream.has_event_times:
            found["reporting"] = reporting(own, stream)
        if kind := mark_kind(own, stream):
            found["marks"] = Marks(kind).to(shape.device, shape.dtype)
        for role, part in found.items():
            parts.setdefault(role, {}).update({} if part is None else {name: part})
    matrix = {key: value for key, value in options.stream_options.items() if key != "per_stream"}
    if len({panel.stream(name).has_event_times for name in panel.stream_names}) > 1:
        # Event times would force their own fine time scale on the counted streams.
        matrix.setdefault("shape_by", "target")
    return Coupled(KernelMatrix(panel.stream_names, kernel=shape, **matrix), **parts)


def _options_of(name: str, options: ModelOptions) -> ModelOptions:
    if (own := options.stream_options.get("per_stream", {}).get(name)) is None:
        return options
    # Here, so that fit does not wait for the parser.
    from torch_mbpp.config.settings import checked

    if not isinstance(own, dict) or own.keys() - set(_PER_STREAM):
        raise InputError(f"per_stream may give {name!r} its own {', '.join(_PER_STREAM)}, but gives {own!r}.")
    return replace(options, **checked("fit", own, f"per_stream of {name!r}"))


def _check(options: ModelOptions, panel: Panel) -> None:
    for name in _FOR_ONE_STREAM:
        if getattr(options, name) != getattr(ModelOptions(), name):
            raise InputError(f"{flag(name)} is for one stream alone. Leave it out, or fit each stream by itself.")
    if options.process != ("hawkes" if panel.has_event_times else "mbpp"):
        raise InputError("With --streams the process follows from the data. Leave out --process.")
    given = options.stream_options
    for name in given.keys() - _KEYS:
        raise InputError(f"--stream-options has no key {name!r}. Its keys are {list(_KEYS)}.")
    if not isinstance(given.get("sparsity", 0), int | float):
        raise InputError(f"sparsity in --stream-options must be a number, not {given['sparsity']!r}.")
    each = given.get("per_stream", {})
    if not isinstance(each, dict) or each.keys() - set(panel.stream_names):
        raise InputError(
            f"per_stream in --stream-options gives options by name, of {panel.stream_names}, not {each!r}."
        )
    zero = given.get("zero", [])
    if not isinstance(zero, list | tuple) or not all(isinstance(pair, list | tuple) for pair in zero):
        raise InputError(f"zero in --stream-options lists pairs, as in [[source, target]], but is {zero!r}.")
    if not isinstance(given.get("shape_by"), str | None):
        raise InputError(f"shape_by in --stream-options must be source, target or pair, not {given['shape_by']!r}.")
