"""A kernel whose shape is known."""

import math
from typing import Any

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.errors import InputError
from torch_mbpp.kernels import GammaKernel, Kernel


def known_kernel(options: ModelOptions) -> Kernel:
    """The kernel of ``--generation-time``, of which only kappa is fitted."""
    given = options.generation_time
    if given.keys() != {"mean", "sd"}:
        raise InputError(
            f"--generation-time takes {{mean: 6.5, sd: 4.2}} or {{weights: [0.2, 0.5, 0.3]}}, not {list(given)}."
        )
    if options.kernel not in (ModelOptions.kernel, "gamma"):
        raise InputError(f"--generation-time is the kernel's shape, so it cannot go with --kernel {options.kernel}.")
    for flag in ("parameters", "bounds", "priors"):
        for name in sorted(getattr(options, flag).keys() & {"mean", "shape"}):
            raise InputError(f"--generation-time fixes the kernel's {name}. Leave it out of --{flag}.")
    mean, sd = (_positive(name, given[name]) for name in ("mean", "sd"))
    return GammaKernel(mean=mean, shape=(mean / sd) ** 2, frozen=["mean", "shape"])


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"The {name} of --generation-time must be a number above 0, in units of time, not {value!r}.")
    return float(value)
