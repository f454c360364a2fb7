"""Every kernel, exogenous function, method and loss. List a new one here, and the contract suite covers it."""

from typing import ClassVar

import numpy as np
import torch

import torch_mbpp as mb
from torch_mbpp.exogenous import Driven


class DensityOnlyKernel(mb.Kernel):
    """A gamma density of shape 2, as a user would write it: no integral, and no branching ratio."""

    domains: ClassVar = {"kappa": mb.Amplitude(), "delay": mb.Positive(time_power=1, search=(0.2, 1.0))}

    def _density(self, t, kappa, delay):
        return kappa * t / delay**2 * torch.exp(-t / delay)


class RateOnlyExogenous(mb.Exogenous):
    domains: ClassVar = {"peak": mb.Amplitude(), "width": mb.Positive(time_power=1)}

    def _rate(self, t, peak, width):
        return peak / (1 + (t / width) ** 2)


class Saturating(Driven):
    domains: ClassVar = {"most": mb.Amplitude(), "midpoint": mb.Positive()}

    def _response(self, t, x, most, midpoint):
        return most * x / (midpoint + x)


def x_log_x(x):
    return x * x.log()


def shifted_gamma(x):
    return -torch.log1p(x)


KERNELS = {
    "exponential": lambda: mb.ExponentialKernel(kappa=0.6, theta=0.8),
    "power_law": lambda: mb.PowerLawKernel(kappa=0.4, theta=0.7, c=1.2),
    "rayleigh": lambda: mb.RayleighKernel(kappa=0.7, theta=2.0),
    "gamma": lambda: mb.GammaKernel(kappa=0.6, mean=2.0, shape=3.0),
    "exponential_sum": lambda: mb.ExponentialSumKernel(kappa=[0.3, 0.4], theta=[2.0, 0.3]),
    "density_only": lambda: DensityOnlyKernel(kappa=0.6, delay=1.5),
    "kernel_sum": lambda: mb.ExponentialKernel(kappa=0.3, theta=2.0) + mb.RayleighKernel(kappa=0.4, theta=3.0),
}

# One that reads a driver from the call names it "x".
EXOGENOUS = {
    "constant": lambda: mb.Constant(rate=2.0),
    "impulse": lambda: mb.Impulse(time=1.0, size=3.0),
    "rectangle": lambda: mb.Rectangle(0.5, 3.2, height=2.0),
    "dassios": lambda: mb.Dassios(level=0.48, initial=3.0, decay=0.8),
    "sinusoid": lambda: mb.Sinusoid(offset=2.0, phase=0.3),
    "function": lambda: mb.Function(lambda t: 2 + torch.cos(t / 2)),
    "rate_only": lambda: RateOnlyExogenous(peak=3.0, width=4.0),
    "lhpp": lambda: mb.LHPP(edges=[0, 1, 3, 3.5, 9], counts=[1, 2, 11, 4]),
    "multi_impulse": lambda: mb.MultiImpulse(times=[0.0, 0.3, 2.0, 2.0, 7.25]),
    "seasonal": lambda: mb.Seasonal(period=3, rates=[1.0, 4.0, 2.0]),
    "driver": lambda: mb.Driver("x"),
    "augmented": lambda: mb.Augmented(["x"], gamma=5.0, nu=1.0, mu=2.0),
    "augmented_alone": lambda: mb.Augmented(gamma=5.0, nu=1.0),
    "sum": lambda: mb.Constant(rate=1.0) + mb.Constant(rate=0.5) + mb.Driver("x"),
    "scaled": lambda: mb.Scaled(mb.Driver("x"), scale=1.5),
    "product": lambda: mb.Seasonal(period=3, rates=[1.0, 4.0, 2.0]) * mb.Driver("x"),
    "driven": lambda: Saturating(["x"], most=9.0, midpoint=2.0),
}

# The arguments of MBPP after the kernel and the exogenous function.
METHODS = {
    "closed_form": {"method": "closed_form"},
    "volterra": {"method": "volterra"},
    "volterra_cells": {"method": "volterra", "cells": 8},
    "lower_bound": {"method": "lower_bound"},
    "lower_bound_count": {"method": "lower_bound", "points": 24},
    "lower_bound_times": {"method": "lower_bound", "points": [0.5, 1, 2.5, 4, 7]},
    "upper_bound": {"method": "upper_bound"},
    "series": {"method": "series", "terms": 6},
    "laplace": {"method": "laplace"},
    "hip": {"method": "hip"},
}
UNIT_INTERVALS_ONLY = {"hip"}
# These hold a result to their tolerance, not to rounding.
REFINING = {"volterra", "series", "laplace"}
ONLY_FOR = {"closed_form": ["exponential"], "laplace": ["exponential", "power_law", "exponential_sum"]}

LOSSES = {
    "icll": mb.ICLLLoss,
    "icll_full": lambda: mb.ICLLLoss(full=True),
    "sse": mb.SSELoss,
    "bregman": lambda: mb.BregmanLoss(x_log_x),
    "endogenous_icll": mb.EndogenousICLLLoss,
    "endogenous_sse": mb.EndogenousSSELoss,
    "endogenous_bregman": lambda: mb.EndogenousBregmanLoss(shifted_gamma),
    "tweedie": lambda: mb.TweedieLoss(0.5),
    "gamma": mb.GammaLoss,
    "negative_binomial": lambda: mb.NegativeBinomialLoss().freeze(),
    "endogenous_tweedie": lambda: mb.EndogenousTweedieLoss(1.5),
    "endogenous_gamma": mb.EndogenousGammaLoss,
    "endogenous_negative_binomial": lambda: mb.EndogenousNegativeBinomialLoss().freeze(),
}
MODEL_LOSSES = {
    "conditional": mb.ConditionalLoss,
    "dispersed_conditional": lambda: mb.ConditionalLoss(dispersion=True),
    "endogenous_conditional": mb.EndogenousConditionalLoss,
    "whittle": mb.WhittleLoss,
}
EVENT_LOSSES = {"ppll": mb.PPLLLoss, "endogenous_ppll": mb.EndogenousPPLLLoss}


def build(kernel="exponential", exogenous="augmented", method=None):
    return mb.MBPP(KERNELS[kernel](), EXOGENOUS[exogenous](), **METHODS.get(method, {}))


# (kernel, exogenous function, method): each kernel under each method, and each exogenous function under each solver.
MODELS = list(
    dict.fromkeys(
        [(k, "augmented", m) for k in KERNELS for m in METHODS if k in ONLY_FOR.get(m, KERNELS)]
        + [("exponential", e, "closed_form") for e in EXOGENOUS if EXOGENOUS[e]().has_closed_form]
        + [("power_law", e, "volterra") for e in EXOGENOUS]
        + [("rayleigh", e, "lower_bound") for e in EXOGENOUS]
    )
)


def drivers_for(model, values):
    """``values`` as the driver "x", if the model reads it."""
    reads = any(isinstance(part, mb.Driver) and part.name == "x" for part in model.modules())
    return {"x": values} if reads else {}


def driver_counts(length, seed=0):
    return np.random.default_rng(seed).poisson(3.0, length) + 1.0


def uneven_edges(length, seed=0):
    return np.concatenate([[0], np.random.default_rng(seed).uniform(0.4, 1.4, length).cumsum()])


def assert_close(actual, expected, rtol=1e-10, atol=0.0):
    """Equal in shape and value. Unlike NumPy's, it lets no NaN pass."""
    actual, expected = (np.asarray(x.detach().cpu() if torch.is_tensor(x) else x) for x in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)
