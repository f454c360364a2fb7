"""Random numbers for sample paths. Each series has a stream of its own, so that its batch does not matter."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.errors import InputError

# Beyond this a count is its rate, which Poisson sampling would overflow on.
_LARGEST_DRAW = 1e15


class Dice:
    """Every draw is ``(series × paths, columns)`` on the CPU, with a series' paths together."""

    def __init__(self, seed: int, rows: Tensor, paths: int) -> None:
        check_draws(paths, seed)
        self.seed, self.paths = seed, paths
        self._generators = [np.random.default_rng([seed, 0, row]) for row in rows.tolist()]

    def normal(self, columns: int) -> Tensor:
        return self._each(lambda generator: generator.standard_normal((self.paths, columns)))

    def roughness(self, freedom: Tensor, common: bool = False) -> Tensor:
        """A factor with a mean square of 1 that makes normal draws Student's t, by each series' degrees of freedom.

        A ``common`` one is alike in all series that have the same degrees.
        """
        degrees = iter(freedom.tolist())

        def draw(own: np.random.Generator) -> np.ndarray:
            generator, degree = np.random.default_rng([self.seed, 3, 0]) if common else own, next(degrees)
            return np.sqrt((degree - 2) / generator.chisquare(degree, (self.paths, 1)))

        return self._each(draw)

    def common(self, ticks: Tensor, purpose: int) -> Tensor:
        """Normal, and the same in all series at the same tick of ``(series, columns)``."""
        distinct, places = ticks.unique(return_inverse=True)
        generators = [np.random.default_rng([self.seed, 1 + purpose, tick]) for tick in distinct.tolist()]
        found = [generator.standard_normal(self.paths) for generator in generators]
        return torch.from_numpy(np.stack(found))[places].mT.flatten(0, 1)

    def counts(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Poisson about an inverse Gaussian. That has the moments of the generalised Poisson and nearly its shape, and
        needs no loop over generations."""
        normal, chooser = self.normal(2).split(1, dim=1)
        rate = inverse_gaussian(mean, (variance - mean).clamp_min(0), normal, torch.special.ndtr(chooser))
        rates = iter(rate.nan_to_num(0).clamp(0, _LARGEST_DRAW).unflatten(0, (-1, self.paths)).numpy())
        return self._each(lambda generator: generator.poisson(next(rates))).to(rate).where(rate < _LARGEST_DRAW, rate)

    def _each(self, draw: Callable[[np.random.Generator], np.ndarray]) -> Tensor:
        return torch.from_numpy(np.concatenate([draw(generator) for generator in self._generators]))


def inverse_gaussian(mean: Tensor, variance: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """A draw with these moments, from a normal and a uniform one (Michael, Schucany and Haas)."""
    spread = variance / mean**2 * normal**2
    factor = 1 + spread / 2 + (spread + spread**2 / 4).sqrt()
    return mean * torch.where(uniform * (1 + factor) < 1, factor, 1 / factor)


def check_draws(paths: int, seed: int) -> None:
    for name, value, least in (("paths", paths, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
