"""Proper scores of a count's whole distribution. Lower is better, and a count that is NaN scores NaN."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.errors import InputError
from torch_mbpp.forecasting.paths import SamplePaths
from torch_mbpp.observations import CountDistribution

_MOST_CELLS, _NUMBERS_AT_ONCE = 256, 250_000
#: That of a logistic distribution with a standard deviation of 1.
_LOGISTIC_SCALE = math.sqrt(3) / math.pi


def log_score(predicted: CountDistribution | SamplePaths, observed: Tensor) -> Tensor:
    """−log P(observed), for each count.

    Sample paths are smoothed into a distribution over all counts, so that one which no path hit has a finite score.
    On the scale of √count, each path is spread by a logistic kernel of Silverman's width, and one path more by a
    Cauchy distribution about their median.
    """
    if isinstance(predicted, SamplePaths):
        return log_score_of_ranked(_ranked(predicted, observed), observed)
    return torch.where(observed.isnan(), torch.nan, -predicted.log_prob(observed.nan_to_num(0)))


@torch.no_grad()
def rps(predicted: CountDistribution | SamplePaths, observed: Tensor) -> Tensor:
    """The ranked probability score Σₖ (P(X ≤ k) − [observed ≤ k])², for each count. Its unit is the counts'.

    The sum is exact for a distribution that spans up to 256 counts. A wider one is summed in cells, to about 0.5%.
    Sample paths are taken as they are.
    """
    if isinstance(predicted, SamplePaths):
        return rps_of_ranked(_ranked(predicted, observed), observed)
    shape = np.broadcast_shapes(predicted.batch_shape, observed.shape)
    predicted, observed = predicted.expand(shape), observed.expand(shape)
    mean, variance = predicted.mean, predicted.variance
    low = (mean - 6 * variance.sqrt()).floor().clamp_min(0)
    # Clusters give a tail that falls by a factor e in about twice variance/mean counts.
    span = (mean + 6 * variance.sqrt() + 16 * variance / mean.clamp_min(1e-300)).ceil() + 1 - low
    cells = torch.where(span.isfinite() & ~observed.isnan(), span.log2().ceil().exp2().clamp_max(_MOST_CELLS), 0)
    scores = torch.full_like(mean, torch.nan)
    for count in cells[cells > 0].unique().long().tolist():
        for places in (cells == count).nonzero().split(_NUMBERS_AT_ONCE // count):
            at = (*places.T, None)
            scores[at[:-1]] = _summed(predicted.select(at), observed[at], low[at], span[at], count)
    return scores


def even_levels(count: int) -> list[float]:
    """The middles of so many equal steps from 0 to 1."""
    return [(step + 0.5) / count for step in range(count)]


def _ranked(paths: SamplePaths, observed: Tensor) -> Tensor:
    series, count, horizon = paths.counts.shape
    if observed.shape != (series, horizon):
        raise InputError(f"observed has shape {tuple(observed.shape)}, but the paths are of {(series, horizon)}.")
    return paths.quantiles(even_levels(count))


def rps_of_ranked(ranked: Tensor, observed: Tensor) -> Tensor:
    """Of equally likely counts in rising order: twice their mean pinball loss, each at the middle of its step."""
    miss, levels = observed[..., None] - ranked, ranked.new_tensor(even_levels(ranked.shape[2]))
    return 2 * (miss * torch.where(miss < 0, levels - 1, levels)).mean(2)


def log_score_of_ranked(ranked: Tensor, observed: Tensor) -> Tensor:
    """Of equally likely counts in rising order, smoothed as :func:`log_score` says."""
    roots, count = ranked.clamp_max(torch.finfo(ranked.dtype).max).sqrt(), ranked.shape[2]
    low, high = torch.where(observed < 0.5, -torch.inf, (observed - 0.5).sqrt()), (observed + 0.5).sqrt()
    # From the quartiles, so that a path that takes off does not widen the rest.
    spread = (roots[..., 3 * count // 4] - roots[..., count // 4]) / 1.349
    width = (0.9 * count**-0.2 * _LOGISTIC_SCALE * spread).clamp_min(1e-3)
    below = [((edge[..., None] - roots) / width[..., None]).sigmoid().sum(2) for edge in (low, high)]
    far = [((edge - roots[..., count // 2]) / spread.clamp_min(0.5)).clamp_min(-1e15) for edge in (low, high)]
    # The difference of two arc tangents, in a form that does not cancel far out.
    wide = torch.atan2(far[1] - far[0], 1 + far[0] * far[1]) / math.pi
    return -(((below[1] - below[0]).clamp_min(0) + wide) / (count + 1)).log()


def _summed(predicted: CountDistribution, observed: Tensor, low: Tensor, span: Tensor, cells: int) -> Tensor:
    """Cells hold whole counts. Where the distribution leans against 0, they start narrow and widen."""
    steps = torch.arange(cells + 1, dtype=low.dtype, device=low.device)
    bounds = low + steps + ((span - cells).clamp_min(0) * (steps / cells).where(low > 0, (steps / cells) ** 4)).floor()
    widths = bounds.diff()
    masses = (predicted.log_prob(bounds[:, :-1] + (widths - 1) / 2) + widths.log()).softmax(1)
    below = masses.cumsum(1) - masses * (widths - 1) / (2 * widths)
    reached = (bounds[:, 1:] - observed).clamp_min(0).minimum(widths)
    outside = (low - observed).clamp_min(0) + (observed - bounds[:, -1:]).clamp_min(0)
    return ((widths - reached) * below**2 + reached * (1 - below) ** 2).sum(1) + outside[:, 0]
