"""The distribution of the default forecast, and its sample paths.

A count is Poisson about ``base`` · exp(braked(``rise`` + lasting shocks) + passing noise). All of a path's shocks have
one random scale, which makes them Student's.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.forecasting.local import DEGREES_OF_FREEDOM

# So many draws stay in the processor's cache.
_DRAWS_AT_ONCE = 200_000
_SMALL_RATE, _LARGEST_SMALL_COUNT, _LARGEST_CHANGE = 4.0, 24, 12.0


@dataclass(frozen=True)
class Outlook:
    """Each is ``(series, horizon)`` or ``(series, 1)``. The last three are standard deviations of the log rate.

    Attributes:
        base: The count before any growth.
        rise: The growth of its logarithm.
        brake: Under a strength of 1, an exponential rise becomes linear. A fall is left as it is.
        doubt: Of one shock that lasts through the horizon.
        drift: Of a random walk.
        passing: Of noise that leaves no trace.
    """

    base: Tensor
    rise: Tensor
    brake: Tensor
    doubt: Tensor
    drift: Tensor
    passing: Tensor

    def quantiles(self, scores: Tensor) -> Tensor:
        """Roughly those of the paths at Student's ``scores``, with gradients: each source of error takes its share."""
        lasting, counting = self.doubt**2 + self.drift**2, 0.8 / (self.base + 0.5)
        unit = (lasting + self.passing**2 + counting).rsqrt()[..., None] * scores
        change = _braked(self.rise[..., None] + lasting[..., None] * unit, self.brake[..., None])
        rate = self.base[..., None] * (change + self.passing[..., None] ** 2 * unit).clamp_max(_LARGEST_CHANGE).exp()
        normal = (0.8 * counting).sqrt()[..., None] * unit
        return (rate + (rate + 1e-9).sqrt() * normal + (normal**2 - 1) / 6 * rate / (rate + 0.1)).clamp_min(0)

    def changed(self, before: Tensor, after: Tensor) -> Self:
        """As another forecast has changed: a gain is added, and a loss is taken in proportion."""
        gain = (after - before).clamp_min(0) / _braked(self.rise, self.brake).exp()
        return replace(self, base=self.base * torch.where(after < before, after / before, 1) + gain)

    def errors(self, observed: Tensor) -> Tensor:
        """Each series' mean error, in standard deviations."""
        middle = self.quantiles(observed.new_zeros(1))[..., 0]
        spread = (self.doubt**2 + self.drift**2 + self.passing**2 + 1 / (middle + 1)).sqrt()
        return ((observed.log1p() - middle.log1p()) / spread).nanmean(1).clamp(-3, 3)

    def paths(self, correlation: float, rows: Tensor, paths: int, seed: int) -> Tensor:
        """Counts ``(series, paths, horizon)``. ``correlation`` is that of different series' shocks."""
        horizon = self.base.shape[1]
        # Each draw serves twice, with either sign, which steadies the middle of a few paths.
        pairs = max(3, (paths + 1) // 2)

        def normal(generator: np.random.Generator) -> np.ndarray:
            # Step by step, so that a longer horizon begins with the same paths.
            return generator.standard_normal((horizon + 1, pairs), np.float32).T

        common = torch.from_numpy(normal(np.random.default_rng([seed, 1]))).contiguous()
        walk = self.drift / torch.arange(1, horizon + 1).sqrt()
        parts = (self.base, self.rise, self.brake, self.doubt, walk, self.passing)
        counts = self.base.new_empty(len(rows), paths, horizon)
        for some in torch.arange(len(rows)).split(max(1, _DRAWS_AT_ONCE // (paths * horizon))):
            base, rise, brake, doubt, step, passing = (part[some, None].nan_to_num(0).float() for part in parts)
            generators = [np.random.default_rng([seed, 0, row]) for row in rows[some].tolist()]
            squares = np.stack([one.chisquare(DEGREES_OF_FREEDOM, (pairs, 1)) for one in generators])
            normals = torch.from_numpy(np.stack([normal(one) for one in generators])).contiguous()
            scale = (DEGREES_OF_FREEDOM / torch.from_numpy(squares).float()).sqrt()
            shocks = (1 - correlation) ** 0.5 * normals + correlation**0.5 * common
            lasting = (doubt * shocks[..., :1] + step * shocks[..., 1:].cumsum(2)) * scale
            # Its neighbours' shocks are independent of a path's own, so they serve as its noise.
            noise, chance = passing * scale * shocks[..., 1:].roll(1, 1), normals[..., 1:].roll(2, 1)
            lasting, noise, chance = (torch.cat([part, -part], 1)[:, :paths] for part in (lasting, noise, chance))
            rates = base * (_braked(rise + lasting, brake) + noise).clamp_max(_LARGEST_CHANGE).exp()
            counts[some] = poisson_at(rates, chance).to(counts)
        counts[~self.base.isfinite().all(1)] = torch.nan
        return counts


def poisson_at(rates: Tensor, normal: Tensor) -> Tensor:
    """Poisson's quantile at a standard normal score. Unlike a draw, it is quick, and a higher rate never lowers it.

    Above a small rate it is the Cornish–Fisher expansion, whose chances are right to about 0.001.
    """
    root, square = rates.sqrt(), normal**2
    counts = (rates + root * normal + (square + 2) / 6 - normal * (square + 2) / (72 * root)).floor().clamp_min(0)
    places = (rates < _SMALL_RATE).flatten().nonzero()[:, 0]
    rate, left = rates.flatten()[places], torch.special.ndtr(normal.flatten()[places]).clamp_max(1 - 1e-6)
    chance, small = (-rate).exp(), torch.zeros_like(rate)
    for count in range(1, _LARGEST_SMALL_COUNT):
        left -= chance
        if not len(left) or left.max() <= 0:
            break
        small += left.sign().clamp_min(0)
        chance *= rate / count
    return counts.flatten().index_copy(0, places, small).view_as(rates)


def _braked(change: Tensor, strength: Tensor) -> Tensor:
    return change.clamp_max(0) + (strength * change.clamp_min(0)).log1p() / strength
