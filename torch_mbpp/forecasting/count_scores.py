"""Proper scores of a count's whole distribution. Lower is better, and a count that is NaN scores NaN."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core import fused
from torch_mbpp._core.devices import takes_gpu_path
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting.paths import SamplePaths
from torch_mbpp.observations import CountDistribution, GeneralisedPoisson

_MOST_CELLS, _NUMBERS_AT_ONCE = 256, 250_000
# Cells from which the compiled sum is used: those of some hundreds of series with large counts.
_MANY_CELLS = 2_000_000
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
    is_plain = type(predicted) is GeneralisedPoisson and mean.dtype == torch.float64
    if is_plain and not takes_gpu_path(mean.device) and cells.sum() >= _MANY_CELLS:
        from torch_mbpp._core.fused.scores import summed

        # Its logarithms are for numbers that are positive and not denormal.
        usual = (cells > 0) & (variance >= mean) & (mean**3 / variance > 1e-300) & (mean < 2.0**50)
        rows = fused.array(torch.stack([mean, variance, observed.to(mean), low, span, cells], dim=-1)[usual])
        parts = fused.in_threads(lambda run: summed(rows[run]), len(rows), _NUMBERS_AT_ONCE // _MOST_CELLS)
        scores[usual], cells[usual] = torch.from_numpy(np.concatenate(parts)), 0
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
    return 2 * (miss.clamp_min(0) @ levels + miss.clamp_max_(0) @ (levels - 1)) / len(levels)


def log_score_of_ranked(ranked: Tensor, observed: Tensor) -> Tensor:
    """Of equally likely counts in rising order, smoothed as :func:`log_score` says."""
    roots, count = ranked.clamp_max(torch.finfo(ranked.dtype).max).sqrt_(), ranked.shape[2]
    low, high = torch.where(observed < 0.5, -torch.inf, (observed - 0.5).sqrt()), (observed + 0.5).sqrt()
    # From the quartiles, so that a path that takes off does not widen the rest.
    spread = (roots[..., 3 * count // 4] - roots[..., count // 4]) / 1.349
    width = (0.9 * count**-0.2 * _LOGISTIC_SCALE * spread).clamp_min(1e-3)
    # Further out a logistic tail is nothing beside Cauchy's, and slow to compute.
    steepness = width.reciprocal()[..., None]
    below = [(edge[..., None] - roots).mul_(steepness).clamp_(-60, 60).sigmoid_().sum(2) for edge in (low, high)]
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
