"""One video fitted as a user would without torch_mbpp: the loops that speed is measured against."""

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter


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


LOOPS = {"closed_form": fit_closed_form}
