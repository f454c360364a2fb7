"""A regression of a forecast's error on what was known when it was made: a median, and a width on each side."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp._core.numerics.lbfgs import minimum

FEATURES = 8
#: Errors are tabulated at these normal scores, so that the tails have as many points as the middle.
SCORES = torch.linspace(-3, 3, 61, dtype=torch.float64, device="cpu")
_WIDTH_SCORE = 1.2815515655
# The priors count as so many held-out forecasts.
_PRIOR_MEDIAN, _PRIOR_WIDTH, _PRIOR_SHAPE = 5.0, 0.3, 20.0
_WIDEST = 3.0
_MOST_ROWS = 30_000


@dataclass(frozen=True)
class Evidence:
    """``features`` ``(series, steps, FEATURES)``, and the noise that the history suggests ``(series, steps)``."""

    features: Tensor
    noise: Tensor

    @classmethod
    def of(cls, forecast: Tensor, recent: Tensor, volatility: Tensor, reach: int) -> Self:
        """``recent`` is what the latest counts suggest for each step. Beyond ``reach``, nothing was held out."""
        step = torch.arange(1, forecast.shape[1] + 1, device=forecast.device).to(forecast).expand_as(forecast)
        distance, level = step.clamp_max(reach).log() - math.log(reach) / 2, forecast.log1p()
        gap = (recent.log1p() - level).clamp(-3, 3)
        sparsity = (1 + forecast).rsqrt()
        noise = (volatility[:, None] ** 2 + sparsity**2 / 4 + 0.05**2).sqrt()
        columns = [torch.ones_like(gap), distance, gap, gap * distance, gap.abs(), level.clamp_max(12) / 4 - 1]
        features = torch.stack([*columns, sparsity, noise.log() + 1], dim=2)
        # Unless held-out errors say otherwise they grow slowly; past them they grow as a random walk's do.
        return cls(features, noise * step**0.25 * (step / reach).clamp_min(1) ** 0.25)


@dataclass(frozen=True)
class Spread:
    """Errors in log(1 + count).

    Attributes:
        weights: ``(FEATURES, 3)``, for the median and the logarithms of the widths down to 10% and up to 90%.
        shape: The error at each of ``SCORES``, in widths from the median.
    """

    weights: Tensor
    shape: Tensor

    @classmethod
    def fit(cls, evidence: Evidence, errors: Tensor, centred: bool = False) -> Self:
        """Quantile regression. The steps of a forecast err together, so together they count as one observation.

        If ``centred``, only the widths are learnt, and the median error is 0.
        """
        seen = ~errors.isnan()
        cases = int(seen.any(1).sum())
        prior = SCORES.mul(0.5).sinh() / math.sinh(0.5 * _WIDTH_SCORE)
        if not cases:
            return cls(errors.new_zeros(FEATURES, 3), prior)
        index = seen.flatten().nonzero()[:, 0]
        if len(index) > _MOST_ROWS:
            index = index[torch.randperm(len(index), generator=torch.Generator().manual_seed(0))[:_MOST_ROWS]]
        sample = Evidence(evidence.features.flatten(0, 1)[index], evidence.noise.flatten()[index])
        fitted = cls(_regress(sample, errors.flatten()[index], cases, centred), prior)
        found = fitted.standardise(sample, errors.flatten()[index]).quantile(torch.special.ndtr(SCORES))
        if centred:
            found = torch.where(found * SCORES.round(decimals=6) > 0, found, 0)
        return cls(fitted.weights, torch.lerp(prior, found, cases / (cases + _PRIOR_SHAPE)))

    def standardise(self, evidence: Evidence, errors: Tensor) -> Tensor:
        median, below, above = _place(self.weights, evidence)
        return (errors - median) / torch.where(errors < median, below, above)

    def errors(self, evidence: Evidence, scores: Tensor) -> Tensor:
        """The error at normal ``scores``, which broadcast against ``(series, steps, 1)``."""
        position = (scores - SCORES[0]) / (SCORES[1] - SCORES[0])
        left = position.floor().clamp(0, len(SCORES) - 2).long()
        shape = self.shape.to(scores)
        widths = torch.lerp(shape[left], shape[left + 1], (position - left).clamp(0, 1))
        median, below, above = (part[..., None] for part in _place(self.weights.to(scores), evidence))
        return torch.where(widths < 0, below, above).mul_(widths).add_(median)


def _place(weights: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    median, *logs = (evidence.features @ weights).unbind(-1)
    below, above = (_WIDTH_SCORE * evidence.noise * side.clamp(-6, 6).exp() for side in logs)
    # A log-linear width would run away on series unlike any that were held out.
    return median, below, _WIDEST * (above / _WIDEST).tanh()


def _regress(evidence: Evidence, errors: Tensor, cases: int, centred: bool) -> Tensor:
    strength = errors.new_tensor([_PRIOR_MEDIAN, _PRIOR_WIDTH, _PRIOR_WIDTH]).repeat(FEATURES, 1)
    strength[0, 1:] /= 10
    with recording_gradients():
        evidence, errors = Evidence(evidence.features.clone(), evidence.noise.clone()), errors.clone()
        penalty, free = strength.clone() / cases, errors.new_tensor([not centred, True, True])

        def loss(weights: Tensor) -> Tensor:
            median, below, above = _place(weights * free, evidence)
            value = (penalty * weights**2).sum()
            for level, quantile in ((0.1, median - below), (0.5, median), (0.9, median + above)):
                miss = (errors - quantile) / evidence.noise
                # The pinball loss, with its corner rounded for the optimiser.
                value = value + ((level - 0.5) * miss + (miss**2 + 1e-4).sqrt() / 2).mean()
            return value

        return minimum(loss, errors.new_zeros(FEATURES, 3), iterations=60, tolerance=1e-8)
