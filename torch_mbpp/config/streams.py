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

_KEYS = ("shape_by", "zero", "sparsity")
_FOR_ONE_STREAM = ("method", "method_options", "mid_stream", "drift", "import_ratio")


def coupled_process(options: ModelOptions, panel: Panel, kernel: Kernel | None) -> Coupled:
    _check(options, panel)
    parts: dict[str, dict[str, Any]] = {}
    for name in panel.stream_names:
        stream = panel.stream(name)
        # A burst at time 0 has no intensity to score event times by.
        is_steady = stream.has_event_times and options.background == "augmented"
        own = replace(options, background="constant") if is_steady else options
        shape, source = kernel_and_source(own, stream.driver_names, stream.separable, kernel, stream)
        found = {"exogenous": source, **modulations(own, stream)}
        if panel.has_event_times or not stream.has_event_times:
            found["reporting"] = reporting(own, stream)
        if kind := mark_kind(own, stream):
            found["marks"] = Marks(kind).to(shape.device, shape.dtype)
        for role, part in found.items():
            parts.setdefault(role, {}).update({} if part is None else {name: part})
    return Coupled(KernelMatrix(panel.stream_names, kernel=shape, **options.stream_options), **parts)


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
    zero = given.get("zero", [])
    if not isinstance(zero, list | tuple) or not all(isinstance(pair, list | tuple) for pair in zero):
        raise InputError(f"zero in --stream-options lists pairs, as in [[source, target]], but is {zero!r}.")
    if not isinstance(given.get("shape_by"), str | None):
        raise InputError(f"shape_by in --stream-options must be source, target or pair, not {given['shape_by']!r}.")
