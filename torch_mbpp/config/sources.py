"""The kernel and the outside events, from options."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch_mbpp.config.choices import choose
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
    kernel = choose(KERNELS, options.kernel, "kernel")() if kernel is None else kernel
    source = _exogenous(options, drivers, separable).to(kernel.device, kernel.dtype)
    return kernel, source + SteadyPast(kernel) if options.mid_stream else source


def _exogenous(options: ModelOptions, drivers: Sequence[str], separable: bool) -> Exogenous:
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
    if not parts:
        raise InputError("With background 'none' and no driver, nothing starts the process. Give --exogenous.")
    return parts[0] if len(parts) == 1 else Sum(*parts)
