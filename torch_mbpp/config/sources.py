"""The kernel and the outside events, from options."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch_mbpp.config.choices import choose
from torch_mbpp.config.generation_time import known_kernel
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.panel import IMMIGRANTS
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import (
    Augmented,
    Dassios,
    Driver,
    Exogenous,
    Imports,
    Impulse,
    ObservedPast,
    Seasonal,
    Sinusoid,
    SteadyPast,
    Sum,
)
from torch_mbpp.kernels import KERNELS, Kernel

#: The parameters of Augmented that each background leaves at 0, and the function that it adds.
_BACKGROUNDS: dict[str, tuple[list[str], Any]] = {
    "augmented": ([], None),
    "constant": (["gamma"], None),
    "sinusoid": (["gamma", "nu"], Sinusoid),
    "dassios": (["gamma", "nu"], Dassios),
    "none": (["gamma", "nu"], None),
}


def kernel_and_source(
    options: ModelOptions, drivers: Sequence[str], separable: bool, kernel: Kernel | None, panel: Panel | None
) -> tuple[Kernel, Exogenous]:
    if kernel is None:
        kernel = known_kernel(options) if options.generation_time else choose(KERNELS, options.kernel, "kernel")()
    source = _exogenous(options, [name for name in drivers if not (separable and name == IMMIGRANTS)])
    if options.import_ratio and not separable:
        raise InputError("--import-ratio is the branching ratio of imported cases. Name them with --immigrants.")
    if separable:
        is_plain = source is None and not options.import_ratio
        source = Driver(IMMIGRANTS) if is_plain else Imports(source, kernel if options.import_ratio else None)
    if options.mid_stream:
        past = _past(options, kernel, source if isinstance(source, Imports) else None, panel)
        source = past if source is None else source + past
    if source is None and options.process == "hawkes":
        source = Impulse(frozen=["size"])
    if source is None:
        raise InputError(
            "With background 'none' and no driver, nothing starts the process. Give --exogenous, or --mid-stream if "
            "it was running before the first count."
        )
    return kernel, source.to(kernel.device, kernel.dtype)


def _past(options: ModelOptions, kernel: Kernel, imports: Imports | None, panel: Panel | None) -> Exogenous:
    """The real earlier counts where the data have them, unless the user speaks of the steady past's parameter."""
    named = {*options.parameters, *options.bounds, *options.priors, *options.shared, *options.pooled}
    if panel is None or not panel.has_past.any() or "past_rate" in named:
        return SteadyPast(kernel)
    otherwise = None if panel.has_past.all() else SteadyPast(kernel)
    return ObservedPast(kernel, imports, otherwise, options.reporting_options.get("rate", 1.0))


def _exogenous(options: ModelOptions, drivers: Sequence[str]) -> Exogenous | None:
    background = options.background
    absent, extra = choose(_BACKGROUNDS, background, "background")
    if options.season is not None:
        if "nu" in absent:
            raise InputError(f"--season replaces the steady rate nu, which the background {background!r} lacks.")
        absent, extra = [*absent, "nu"], partial(Seasonal, options.season)
    if extra is Sinusoid:
        # The first amplitude is the least offset. It is never raised, since saved fits may lie below it.
        extra = partial(Sinusoid, amplitude=min(options.parameters.get("amplitude", 1.0), 1.0))
    parts: list[Exogenous] = [extra()] if extra else []
    if drivers or len(absent) < 2:
        parts.append(Augmented(drivers, frozen=absent).set(**dict.fromkeys(absent, 0.0)))
    return Sum(*parts) if len(parts) > 1 else next(iter(parts), None)
