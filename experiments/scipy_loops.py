"""One video fitted as a user would without torch_mbpp: the loops that speed is measured against."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

import torch_mbpp as mb


def deviance(mean: np.ndarray, counts: np.ndarray) -> float:
    mean = np.maximum(mean, 1e-12)
    return (mean - counts + counts * np.log(np.maximum(counts, 1e-300) / mean)).sum()


def fit_closed_form(views: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> float:
    """The closed-form model from ten L-BFGS-B starts. Returns the best deviance."""
    scale = np.array([views.sum(), views.mean(), views.sum() / (shares.sum() + 1)])

    def loss(p: np.ndarray) -> float:
        kappa, theta = p[0], np.exp(p[1])
        gamma, nu, mu = p[2:] * scale
        a, b = (kappa - 1) * theta + 1e-13, kappa * theta
        p1, p2 = np.expm1(a) / a, (np.expm1(a) - a) / a**2 if abs(a) > 1e-5 else 0.5
        rate = nu + mu * shares
        state = lfilter([0, b * p1], [1, -np.exp(a)], rate) + b * gamma * np.exp(a * np.arange(len(views)))
        mean = rate * (1 + b * p2) + p1 * state
        mean[0] += gamma
        return deviance(mean, views) / views.sum()

    starts = [[k, rng.uniform(-3, 2), 0.1 * (1 - k), 0.2 * (1 - k), 0.7 * (1 - k)] for k in rng.uniform(0.02, 0.97, 10)]
    bounds = [(1e-4, 1.5), (-5, 3)] + [(0, None)] * 3
    with np.errstate(all="ignore"):
        return np.nanmin([minimize(loss, s, method="L-BFGS-B", bounds=bounds).fun for s in starts]) * views.sum()


def fit_hip(views: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> float:
    """HIP's recursion with the power law."""
    lags = np.arange(1, len(views))

    def mean(mass: float, theta: float, c: float, gamma: float, nu: float, mu: float) -> np.ndarray:
        weights = ((lags + c) / (1 + c)) ** (-1 - theta)
        outside = nu + mu * shares
        outside[0] += gamma - nu
        return lfilter([1], np.concatenate([[1], -mass * weights / weights.sum()]), outside)

    return _fit_power_law(mean, views, shares, rng, least_c=1e-5)[0]


def fit_volterra(views: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> float:
    """The power law on 4 and 8 cells a day, extrapolated.

    Those cells are too coarse for a narrow kernel, so the best parameters are scored by an exact solution.
    """
    days = len(views)

    def ratio(mass: float, theta: float, c: float) -> float:
        return mass / -np.expm1(-theta * np.log1p(days / c))

    def on_cells(cells: int, n: float, theta: float, c: float, gamma: float, rate: np.ndarray) -> np.ndarray:
        t = np.arange(days * cells + 1) / cells
        growth = np.log1p(t / c)
        twice = n * (t - c * np.expm1((1 - theta + 1e-12) * growth) / (1 - theta + 1e-12))
        weights = np.diff(twice, 2, prepend=0) * cells
        outside = np.repeat(rate, cells) / cells - gamma * n * np.diff(np.exp(-theta * growth))
        return lfilter([1], np.concatenate([[1 - weights[0]], -weights[1:]]), outside).reshape(days, cells).sum(1)

    def mean(mass: float, theta: float, c: float, gamma: float, nu: float, mu: float) -> np.ndarray:
        coarse, fine = (on_cells(cells, ratio(mass, theta, c), theta, c, gamma, nu + mu * shares) for cells in (4, 8))
        return (4 * fine - coarse) / 3 + gamma * (np.arange(days) == 0)

    mass, theta, c, gamma, nu, mu = _fit_power_law(mean, views, shares, rng, least_c=0.02)[1]
    kernel = mb.PowerLawKernel(ratio(mass, theta, c) * theta * c**theta, theta, c)
    exact = mb.MBPP(kernel, mb.Augmented(["x"], gamma, nu, mu))(range(days + 1), drivers={"x": shares})
    return deviance(exact.detach().numpy(), views)


def _fit_power_law(
    mean: Callable[..., np.ndarray], views: np.ndarray, shares: np.ndarray, rng: np.random.Generator, least_c: float
) -> tuple[float, np.ndarray]:
    """The same ten starts and scaling as above, searching the kernel's mass and the logarithms of θ and c."""
    scale = np.array([views.sum(), views.mean(), views.sum() / (shares.sum() + 1)])

    def natural(p: np.ndarray) -> np.ndarray:
        return np.concatenate([p[:1], np.exp(p[1:3]), p[3:] * scale])

    def loss(p: np.ndarray) -> float:
        return deviance(mean(*natural(p)), views) / views.sum()

    shapes = rng.uniform([-2, -2], [2, 3], (10, 2))
    starts = [
        [k, *shape, 0.1 * (1 - k), 0.2 * (1 - k), 0.7 * (1 - k)]
        for k, shape in zip(rng.uniform(0.02, 0.97, 10), shapes, strict=True)
    ]
    bounds = [(1e-4, 1.5), np.log([1e-4, 20]), np.log([least_c, 900])] + [(0, None)] * 3
    with np.errstate(all="ignore"):
        fits = [minimize(loss, start, method="L-BFGS-B", bounds=bounds) for start in starts]
    best = fits[int(np.nanargmin([fit.fun for fit in fits]))]
    return best.fun * views.sum(), natural(best.x)


LOOPS = {"closed_form": fit_closed_form, "hip": fit_hip, "volterra": fit_volterra}
