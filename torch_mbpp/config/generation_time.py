"""A kernel whose shape is known."""

import math
from typing import Any

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.errors import InputError, warn
from torch_mbpp.kernels import GammaKernel, Kernel, LagKernel


def known_kernel(options: ModelOptions) -> Kernel:
    """The kernel of ``--generation-time``, of which only kappa is fitted."""
    given = options.generation_time
    if given.keys() not in ({"mean", "sd"}, {"weights"}):
        raise InputError(
            f"--generation-time takes {{mean: 6.5, sd: 4.2}} or {{weights: [0.2, 0.5, 0.3]}}, not {list(given)}."
        )
    if options.kernel not in (ModelOptions.kernel, *(["gamma"] if "mean" in given else [])):
        raise InputError(f"--generation-time is the kernel's shape, so it cannot go with --kernel {options.kernel}.")
    if "weights" in given:
        return _by_lag(options)
    for flag in ("parameters", "bounds", "priors"):
        for name in sorted(getattr(options, flag).keys() & {"mean", "shape"}):
            raise InputError(f"--generation-time fixes the kernel's {name}. Leave it out of --{flag}.")
    mean, sd = (_positive(name, given[name]) for name in ("mean", "sd"))
    return GammaKernel(mean=mean, shape=(mean / sd) ** 2, frozen=["mean", "shape"])


def _by_lag(options: ModelOptions) -> Kernel:
    if options.process == "hawkes" or options.loss in ("ppll", "whittle"):
        raise InputError("Weights by lag suit neither event times nor the loss whittle. Give the mean and sd instead.")
    kernel = LagKernel(options.generation_time["weights"])
    if kernel.weights[0] == 0:
        warn(
            "The weights of --generation-time start at lag 1, and the first is 0. If they start at lag 0, as "
            "EpiEstim's do, leave it out, or every delay is one interval too long."
        )
    return kernel


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"The {name} of --generation-time must be a number above 0, in units of time, not {value!r}.")
    return float(value)
