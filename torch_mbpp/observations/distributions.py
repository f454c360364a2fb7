"""Distributions of one count, each set by its mean and variance."""

import torch
from torch import Tensor


def generalised_poisson_log_probability(counts: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The total size of a Poisson number of branching clusters. At ``variance == mean`` it is the Poisson."""
    roots = (mean / variance).sqrt()
    start = mean * roots
    total = start + counts * (1 - roots)
    return start.log() + (counts - 1) * total.log() - total - torch.lgamma(counts + 1)


def generalised_poisson_below(counts: Tensor, mean: Tensor, variance: Tensor, summed: int = 300) -> Tensor:
    """P(X < count): summed for small counts, and to about 0.01 from the inverse Gaussian limit for large ones."""
    x, spread = (counts - 0.5).clamp_min(0.5), mean**3 / variance
    root = (spread / x).sqrt()
    tail = torch.exp(2 * spread / mean + torch.special.log_ndtr(-root * (x / mean + 1)))
    below = torch.where(counts > summed, torch.special.ndtr(root * (x / mean - 1)) + tail, 0).flatten()
    counts, mean, variance = counts.flatten(), mean.flatten(), variance.flatten()
    left = ((counts > 0) & (counts <= summed)).nonzero()[:, 0]
    for value in range(summed):
        if not len(left := left[counts[left] > value]):
            break
        below[left] += generalised_poisson_log_probability(counts.new_full((), value), mean[left], variance[left]).exp()
    return below.view_as(x)


def poisson_below(counts: Tensor, mean: Tensor) -> Tensor:
    return torch.where(counts > 0, torch.special.gammaincc(counts.clamp_min(1e-9), mean), 0)
