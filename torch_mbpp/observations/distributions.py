"""The distribution of each interval's count. Parameters are ``(series, intervals)``, or broadcast to that."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_mbpp._core.tensors import refuse

# Beyond this count, a cumulative probability comes from the distribution's continuous limit.
_SUMMED_COUNTS = 300
_LEAST = 1e-9


class CountDistribution(Distribution):
    """A ``torch.distributions`` object with ``mean``, ``variance``, ``log_prob`` and ``sample``.

    Counts need not be whole, since corrected and spread-out reports are not. Values are checked only with
    ``validate_args=True``, since a prediction may have overflowed on padding.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"mean": constraints.nonnegative, "variance": constraints.nonnegative}
    support = constraints.nonnegative

    def __init__(self, mean: Tensor, variance: Tensor, validate_args: bool | None = False) -> None:
        self._mean, self._variance = torch.broadcast_tensors(mean, variance)
        super().__init__(self._mean.shape, validate_args=validate_args)

    def __call__(self, sample_shape: Any = ()) -> Tensor:
        """A sample, as Pyro asks for one."""
        return self.sample(sample_shape)

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return self._like(part.expand(batch_shape) for part in self._arguments)

    def select(self, index: Any) -> Self:
        """The distributions at an index of the batch's shape."""
        return self._like(part.expand(self.batch_shape)[index] for part in self._arguments)

    def below(self, counts: Tensor) -> Tensor:
        """P(X < count), for whole counts."""
        raise NotImplementedError

    def on(self, mask: Tensor, least: float = _LEAST) -> Self:
        """With harmless parameters where ``mask`` is false, and none below ``least``: padding may have overflowed."""
        return self._like(torch.where(mask, part, 1).clamp_min(least) for part in self._arguments)

    @property
    def _arguments(self) -> tuple[Tensor, ...]:
        return self._mean, self._variance

    def _like(self, arguments: Iterable[Tensor]) -> Self:
        build: Callable[..., Self] = type(self)
        return build(*arguments, validate_args=self._validate_args)

    def _check(self, value: Tensor) -> None:
        if self._validate_args:
            self._validate_sample(value)

    def _summed_below(self, counts: Tensor, limit: Tensor, most: int) -> Tensor:
        """``limit`` for counts above ``most``, and the sum of the probabilities for the others."""
        counts, limit, *arguments = torch.broadcast_tensors(counts, limit, *self._arguments)
        below, counts = torch.where(counts > most, limit, 0).flatten(), counts.flatten()
        # In falling order, the counts that need one more term come first.
        terms, order = torch.where(counts <= most, counts.ceil(), 0).clamp_min(0).short().sort(descending=True)
        arguments, sums = [argument.flatten()[order] for argument in arguments], torch.zeros_like(below)
        for value, left in enumerate((len(terms) - terms.bincount().cumsum(0)[:-1]).tolist()):
            sums[:left] += self._like(part[:left] for part in arguments).log_prob(counts.new_full((), value)).exp()
        return below.index_add(0, order, sums).view(limit.shape)


class Poisson(CountDistribution):
    """With the variance equal to the mean."""

    arg_constraints: ClassVar[dict[str, Any]] = {"mean": constraints.nonnegative}

    def __init__(self, mean: Tensor, validate_args: bool | None = False) -> None:
        super().__init__(mean, mean, validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        return torch.xlogy(value, self.mean) - self.mean - torch.lgamma(value + 1)

    def below(self, counts: Tensor) -> Tensor:
        return torch.where(counts > 0, torch.special.gammaincc(counts.clamp_min(_LEAST), self.mean), 0)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.poisson(self.mean.detach().expand(self._extended_shape(sample_shape)))

    @property
    def _arguments(self) -> tuple[Tensor, ...]:
        return (self._mean,)


class GeneralisedPoisson(CountDistribution):
    """The total size of a Poisson number of branching clusters. At ``variance == mean`` it is the Poisson."""

    arg_constraints: ClassVar[dict[str, Any]] = {"mean": constraints.positive, "variance": constraints.positive}
    _summed: ClassVar[int] = _SUMMED_COUNTS

    def __init__(self, mean: Tensor, variance: Tensor, validate_args: bool | None = False) -> None:
        super().__init__(mean, variance, validate_args)
        if self._validate_args:
            refuse(variance < mean, variance, "variance must be at least the mean", "Clusters only add to it.")

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        return cluster_log_prob(self.mean, self.variance, value)

    def scores_and_information(self, counts: Tensor, by_mean: Tensor, by_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Along directions that move the mean and variance so: the slope of ``log_prob``, and two roots, stacked in
        front, whose outer products add up to Fisher's information."""
        scores, *roots = cluster_scores(self.mean, self.variance, counts, by_mean, by_variance)
        return scores, torch.stack(roots)

    def below(self, counts: Tensor) -> Tensor:
        """Large counts take the inverse Gaussian limit, which is good to about 0.01."""
        mean, x, spread = self.mean, (counts - 0.5).clamp_min(0.5), self.mean**3 / self.variance
        root = (spread / x).sqrt()
        tail = torch.exp(2 * spread / mean + torch.special.log_ndtr(-root * (x / mean + 1)))
        return self._summed_below(counts, torch.special.ndtr(root * (x / mean - 1)) + tail, self._summed)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        roots = (self.mean / self.variance).sqrt().clamp_max(1)
        total = generation = torch.poisson((self.mean * roots).expand(self._extended_shape(sample_shape)))
        while generation.any():
            generation = torch.poisson(generation * (1 - roots))
            total = total + generation
        return total


def cluster_log_prob(mean: Any, variance: Any, counts: Any) -> Any:
    """The generalised Poisson's. This and :func:`cluster_scores` take tensors, or the lanes of a compiled loop."""
    roots = (mean / variance).sqrt()
    start = mean * roots
    total = start + counts * (1 - roots)
    return start.log() + (counts - 1) * total.log() - total - (counts + 1).lgamma()


def cluster_scores(mean: Any, variance: Any, counts: Any, by_mean: Any, by_variance: Any) -> tuple[Any, Any, Any]:
    """By way of the number of clusters, ``start``, and each event's offspring, ``ratio``."""
    roots = (mean / variance).sqrt()
    start, ratio = mean * roots, 1 - roots
    by_ratio = roots / (2 * variance) * by_variance - roots / (2 * mean) * by_mean
    by_start = roots * by_mean - mean * by_ratio
    pull = (counts - 1) / (start + counts * ratio) - 1
    scores = (1 / start + pull) * by_start + counts * pull * by_ratio
    of_start = (start * roots + 2 * ratio) / (start * (start + 2 * ratio))
    mixed, root = start / (start + 2 * ratio), of_start.sqrt()
    rest = mixed * (start + 2) / roots - mixed * mixed / of_start
    return scores, root * by_start + mixed / root * by_ratio, rest.clamp_min(0).sqrt() * by_ratio


class ScaledScatter(GeneralisedPoisson):
    """For a loss that is no likelihood. Only the two moments are meant, so fewer probabilities are summed."""

    _summed = 30


class NegativeBinomial(CountDistribution):
    """With the variance mean + dispersion·mean²."""

    arg_constraints: ClassVar[dict[str, Any]] = {"mean": constraints.positive, "dispersion": constraints.positive}

    def __init__(self, mean: Tensor, dispersion: Tensor, validate_args: bool | None = False) -> None:
        self.dispersion = dispersion
        super().__init__(mean, mean * (1 + dispersion * mean), validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        size, excess = 1 / self.dispersion, self.dispersion * self.mean
        ways = torch.lgamma(value + size) - torch.lgamma(size) - torch.lgamma(value + 1)
        return ways + value * excess.log() - (value + size) * excess.log1p()

    def below(self, counts: Tensor) -> Tensor:
        """Large counts take the gamma of the same mean and variance."""
        rate = self.mean / self.variance
        limit = torch.special.gammainc(self.mean * rate, (counts - 0.5).clamp_min(0) * rate)
        return self._summed_below(counts, limit, _SUMMED_COUNTS)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        size = (1 / self.dispersion).expand(self._extended_shape(sample_shape))
        return torch.poisson(self.mean * torch.distributions.Gamma(size, size).sample())

    @property
    def _arguments(self) -> tuple[Tensor, ...]:
        return self._mean, self.dispersion
