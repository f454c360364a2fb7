"""Proper scores of a count's whole distribution. Lower is better, and a count that is NaN scores NaN."""

import torch
from torch import Tensor

from torch_mbpp.observations import CountDistribution

_MOST_CELLS, _NUMBERS_AT_ONCE = 256, 250_000


def log_score(predicted: CountDistribution, observed: Tensor) -> Tensor:
    """−log P(observed), for each count."""
    return torch.where(observed.isnan(), torch.nan, -predicted.log_prob(observed.nan_to_num(0)))


@torch.no_grad()
def rps(predicted: CountDistribution, observed: Tensor) -> Tensor:
    """The ranked probability score Σₖ (P(X ≤ k) − [observed ≤ k])², for each count. Its unit is the counts'.

    The sum is exact for a distribution that spans up to 256 counts. A wider one is summed in cells, to about 0.5%.
    """
    shape = torch.broadcast_shapes(predicted.batch_shape, observed.shape)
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
