"""The ``robust`` rule: the model's forecast, corrected by what the series' own latest counts say.

Its constants were chosen by backtests within the first 90 days of ACTIVE.
"""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.forecasting.baselines import WEEK, latest

_SHRINKAGE = 0.5
_SURPRISE, _FADING = 0.8, 5
_DECLINE, _STEEPEST = 0.25, -1.5
_ELASTICITY = 0.5
_RECENT, _HEADROOM = 28, 4


def robust(expected: Tensor, fitted: Tensor, batch: Batch, outside: Tensor, drivers: list[Tensor]) -> Tensor:
    """A typical count rather than the mean. The corrections vanish where the model fits to within Poisson noise.

    Args:
        expected: The ``model`` rule's forecast.
        fitted: The model's means over the training window.
        batch: With its horizon.
        outside: The model's outside events in the training window and the horizon together.
        drivers: The counts of each driver that the model reads, over the same intervals.
    """
    counts, widths, ahead = batch.counts, batch.edges.diff(), batch.ahead.edges
    fitted = torch.where(batch.mask, fitted, 1)
    guarded = expected.nan_to_num(torch.inf).minimum(_ceiling(batch, outside)).log1p()
    dispersion = latest((counts - fitted) ** 2 / fitted.clamp_min(1e-9), batch.mask, _RECENT).nanmean(1, keepdim=True)
    doubt = 1 - 1 / dispersion.nan_to_num(1).clamp_min(1)

    level = (_median(counts / widths, batch.mask) * ahead.diff()).log1p()
    surprise = latest(counts.log1p() - fitted.log1p(), batch.mask, 1).nan_to_num(0)
    fading = torch.exp(-torch.arange(expected.shape[1]).to(expected) / _FADING)
    correction = _SHRINKAGE * (level - guarded) + _SURPRISE * surprise * fading + _DECLINE * _decline(batch)
    for driver in drivers:
        correction = correction + _ELASTICITY * _driver_change(driver, batch) / len(drivers)
    return (guarded + doubt * correction).expm1().clamp_min(0)


def _ceiling(batch: Batch, outside: Tensor) -> Tensor:
    """The guard against explosion: a few times the recent peak, and more only if the outside events rise too."""
    future, widths = batch.ahead, batch.edges.diff()

    def peak(values: Tensor) -> Tensor:
        return latest(values / widths, batch.mask, _RECENT).nan_to_num(0).amax(1, keepdim=True)

    coming = (outside.gather(1, future.steps) / future.edges.diff()).cummax(1).values
    surge = (coming * future.edges.diff() + 1) / (peak(outside[:, : widths.shape[1]]) * future.edges.diff() + 1)
    return _HEADROOM * (peak(batch.counts) * future.edges.diff() + 1) * surge.clamp_min(1)


def _decline(batch: Batch) -> Tensor:
    """The change in log count if the power-law decline since half-way goes on. A steady background misses it."""
    edges, ahead = batch.edges.expand(len(batch), -1), batch.ahead.edges
    times, position = (edges[:, 1:] + edges[:, :-1]) / 2, batch.mask.cumsum(1)
    earlier = batch.mask & (position <= position[:, -1:] // 2)
    now, then = (_median(times, mask).clamp_min(1e-30) for mask in (batch.mask, earlier))
    new, old = (
        (_median(batch.counts / edges.diff(), mask) * ahead.diff()[:, :1]).log1p() for mask in (batch.mask, earlier)
    )
    slope = ((new - old) / (now / then).log().clamp_min(1e-9)).clamp(_STEEPEST, 0)
    return slope * ((ahead[:, 1:] + ahead[:, :-1]) / 2 / now).log()


def _driver_change(driver: Tensor, batch: Batch) -> Tensor:
    """The change in a driver's log weekly mean, times its correlation with the counts' if that is positive.

    A driver is often a noisy sign of interest rather than all of its cause, and then its fitted weight is too low.
    """
    future, past = batch.ahead, batch.counts.shape[1]
    width, widths = future.edges.diff()[:, :1], future.grid.edges.diff()[:, future.grid.lead :]
    weekly, earlier = (_trailing(driver, widths, span).mul(width).log1p() for span in (WEEK, 2 * WEEK))
    counts = _trailing(batch.counts, batch.edges.diff() * batch.mask, WEEK).mul(width).log1p()
    used = batch.mask & (batch.mask.cumsum(1) >= WEEK)
    x, y = (
        torch.where(used, part - (part * used).sum(1, keepdim=True) / used.sum(1, keepdim=True).clamp_min(1), 0)
        for part in (weekly[:, :past], counts)
    )
    correlation = (x * y).sum(1) / (x.square().sum(1) * y.square().sum(1) + 1e-9).sqrt()
    change = weekly.gather(1, future.steps) - earlier.gather(1, (future.steps[:, :1] - 1).clamp_min(0))
    return correlation.clamp_min(0)[:, None] * change


def _trailing(counts: Tensor, widths: Tensor, span: int) -> Tensor:
    """The mean rate over the ``span`` intervals up to each one."""
    total, time = (torch.nn.functional.pad(part, (span - 1, 0)).unfold(1, span, 1).sum(2) for part in (counts, widths))
    return total / torch.where(time > 0, time, 1)


def _median(values: Tensor, mask: Tensor) -> Tensor:
    return latest(values, mask, WEEK).nanquantile(0.5, dim=1, keepdim=True).nan_to_num(0)
