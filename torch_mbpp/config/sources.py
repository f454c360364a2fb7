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
from torch_mbpp.exogenous import Augmented, Dassios, Driver, Exogenous, Seasonal, Sinusoid, SteadyPast, Sum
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
    source = _exogenous(options, drivers, separable)
    if source is None:
        if not options.mid_stream:
            raise InputError(
                "With background 'none' and no driver, nothing starts the process. Give --exogenous, or --mid-stream "
                "if it was running before the first count."
            )
        return kernel, SteadyPast(kernel).to(kernel.device, kernel.dtype)
    source = source.to(kernel.device, kernel.dtype)
    return kernel, source + SteadyPast(kernel) if options.mid_stream else source


def _exogenous(options: ModelOptions, drivers: Sequence[str], separable: bool) -> Exogenous | None:
    background = options.background
    absent, extra = choose(_BACKGROUNDS, background, "background")
    if options.season is not None:
        if "nu" in absent:
            raise InputError(f"--season replaces the steady rate nu, which the background {background!r} lacks.")
        absent, extra = [*absent, "nu"], partial(Seasonal, options.season)
    if extra is Sinusoid:
        # The first amplitude is the least offset. It is never raised, since saved fits may lie below it.
        extra = partial(Sinusoid, amplitude=min(options.parameters.get("amplitude", 1.0), 1.0))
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
    return Sum(*parts) if len(parts) > 1 else next(iter(parts), None)
