"""A series' latest level, growth, cycle and noise, read from its own counts with no fit.

A few Kalman filters on the log rate run side by side, and are averaged by how well each has predicted the next count.
They differ in how they split the series' volatility among passing noise, a level that wanders and a growth that fades.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp.data import Batch
from torch_mbpp.data.versions import COMPLETENESS
from torch_mbpp.forecasting.baselines import latest
from torch_mbpp.forecasting.future_drivers import per_interval

#: Each filter's shares of the volatility for the level and for growth, and the growth that is left after an interval.
_FLAT = ((0.001, 0.0, 0.0), (0.03, 0.0, 0.0), (0.2, 0.0, 0.0), (0.8, 0.0, 0.0))
_GROWING = ((0.01, 0.05, 0.99), (0.1, 0.1, 0.95), (0.1, 0.3, 0.75), (0.05, 0.75, 0.75))
_WINDOW, _CYCLES, _VOLATILITY_HALF_LIFE, _FORGETTING = 120, 12, 28, 0.985
#: Errors are taken as Student's. A count of a larger deviance is believed in full only once the next confirms it.
DEGREES_OF_FREEDOM, _OUTLIER = 6, 25.0
_SHUT, _WIDEST, _LOG_RATES = 0.05, 3.0, (-12.0, 40.0)


@dataclass(frozen=True)
class Local:
    """Each is ``(series, horizon)`` or ``(series, 1)``. Rates are per interval, and variances are of their logarithms.

    Attributes:
        exposure: What turns a rate into each step's count: its width and its place in the cycle.
        cycle: The second of those alone.
        flat: The rate according to the filters without growth.
        level: That according to all of them, which expect its logarithm to change by ``rise``.
        recent: The latest rates, without the cycle, ``(series, intervals)``; NaN where there is none.
        median: The median rate of the last seven intervals.
        peak: The largest rate so far.
        past_peak: The largest that a fall to half has followed; 0 if the series has only risen.
        doubt: The variance that comes from not knowing today's level and growth.
        drift: That from their changes to come.
        passing: That of the noise, beyond Poisson's, that leaves no trace in the next interval.
    """

    exposure: Tensor
    cycle: Tensor
    flat: Tensor
    level: Tensor
    rise: Tensor
    recent: Tensor
    median: Tensor
    peak: Tensor
    past_peak: Tensor
    doubt: Tensor
    drift: Tensor
    passing: Tensor

    @classmethod
    def of(cls, batch: Batch, period: int) -> Self:
        """``period`` is the number of intervals in a cycle that the counts may have; 1 for none."""
        widths = batch.ahead.edges.diff()
        exposure, revision = batch.edges.diff() / widths[:, :1], torch.zeros_like(batch.counts)
        if COMPLETENESS[0] in batch.drivers:
            share, _, square = (per_interval(batch.drivers[name], batch.grid, len(batch)) for name in COMPLETENESS)
            exposure, revision = exposure * share.clamp_min(1e-3), square / share.clamp_min(1e-3) ** 2
        rates = torch.where(batch.mask, batch.counts / exposure, torch.nan)
        cycle = _cycle(last(rates, batch, _CYCLES * period), period)
        before, ahead = (
            cycle[:, torch.arange(*span, device=cycle.device) % period] for span in ((-_WINDOW, 0), (widths.shape[1],))
        )
        exposure, recent = last(exposure, batch, _WINDOW).nan_to_num(1) * before, last(rates, batch, _WINDOW) / before
        # A day that is nearly always 0, as when an office is shut, says little of the level.
        recent = recent.where(before > _SHUT, torch.nan)
        # After a very long gap, the last count before it is all that is known.
        recent[:, :1] = recent[:, :1].where(recent.isfinite().any(1, keepdim=True), latest(rates, batch.mask, 1))
        return cls(
            exposure=ahead * widths / widths[:, :1],
            cycle=ahead,
            recent=recent,
            median=recent[:, -7:].nanmedian(1, keepdim=True).values,
            peak=rates.nan_to_num(0).amax(1, keepdim=True),
            past_peak=_past_peak(rates, period),
            **_filtered(recent, exposure, last(revision, batch, _WINDOW).nan_to_num(0), widths.shape[1]),
        )


def last(values: Tensor, batch: Batch, count: int) -> Tensor:
    """Of the last ``count`` intervals of each training window, with NaN before a series' start."""
    places = batch.lengths[:, None] + torch.arange(-count, 0, device=values.device)
    return torch.where(places >= 0, values.expand(len(batch), -1).gather(1, places.clamp_min(0)), torch.nan)


def _cycle(rates: Tensor, period: int) -> Tensor:
    """A factor for each place in the cycle, shrunk to 1 as far as chance explains them. ``rates`` hold whole cycles."""
    logs = rates.log1p().unflatten(1, (-1, period))
    means = logs.nanmean(2, keepdim=True)
    # Growth within a cycle would pass for a pattern.
    slopes = torch.cat([pad(means.diff(dim=1), (0, 0, *side), value=torch.nan) for side in ((1, 0), (0, 1))], 2)
    places = torch.arange(period).to(rates) - (period - 1) / 2
    rest = logs - means - slopes.nanmean(2, keepdim=True).nan_to_num(0) * places / period
    effects, cycles = rest.nanmean(1), rest.isfinite().sum((1, 2)) / period
    chance = (rest - effects[:, None]).square().nanmean((1, 2)) / (cycles - 1)
    kept = (1 - 1.5 * chance / effects.square().nanmean(1)).nan_to_num(0).clamp(0, 1) * (cycles >= 3)
    factors = (effects.nan_to_num(0) * kept[:, None]).exp()
    return factors / factors.mean(1, keepdim=True)


def _past_peak(rates: Tensor, period: int) -> Tensor:
    """Of the means over a cycle, so that a quiet Sunday is no fall."""
    means = (
        pad(rates, (period - 1, 0), value=torch.nan).unfold(1, period, 1).nanmean(2).where(~rates.isnan(), torch.nan)
    )
    lowest_since = means.nan_to_num(torch.inf).flip(1).cummin(1).values.flip(1)
    return means.where(means > 2 * lowest_since, 0).amax(1, keepdim=True)


def _volatility(rates: Tensor) -> Tensor:
    """The recent variance of changes in log rate, beyond Poisson's. Small counts cannot rule some out."""
    middle = (rates[:, 1:] + rates[:, :-1]) / 2
    excess = (rates + 0.5).log().diff().square().clamp_max(2) - 2 * middle / (middle + 0.5) ** 2
    ages = torch.arange(middle.shape[1]).flip(0).to(rates)
    weights = (middle / (middle + 3)) ** 2 * 0.5 ** (ages / _VOLATILITY_HALF_LIFE)
    seen, unseen = ((weights * part).nansum(1, keepdim=True) + 0.01 for part in (excess, 0.2 / (middle + 1)))
    return (seen.clamp_min(0) + unseen) / (weights.nansum(1, keepdim=True) + 0.1)


def _filtered(rates: Tensor, exposure: Tensor, revision: Tensor, horizon: int) -> dict[str, Tensor]:
    volatility, is_seen = _volatility(rates), ~rates.isnan()
    of_level, of_growth, kept = rates.new_tensor(_FLAT + _GROWING).T
    passing, level_shock = volatility * (1 - of_level - of_growth) / 2, volatility * of_level
    growth_variance, growth_shock = volatility * of_growth, volatility * of_growth * (1 - kept**2)
    first = is_seen.long().argmax(1, keepdim=True)
    growth = covariance = score = outlying = torch.zeros_like(passing)
    level, variance = growth + (rates.gather(1, first) + 0.5).log(), growth + _WIDEST
    counts = (rates * exposure).nan_to_num(0)
    for step in range(int(first.min()), rates.shape[1]):
        count, seen = counts[:, step, None], is_seen[:, step, None]
        growth, growth_variance = kept * growth, kept**2 * growth_variance + growth_shock
        level = (level + growth).clamp(*_LOG_RATES)
        variance = variance + 2 * kept * covariance + growth_variance + level_shock
        narrowing = (_WIDEST / variance).clamp_max(1)
        variance, covariance = variance * narrowing, (kept * covariance + growth_variance) * narrowing

        # The rate is taken as gamma, which a Poisson count updates exactly, however small it is.
        shape = 1 / (variance + passing + revision[:, step, None])
        mean = level.exp() * exposure[:, step, None]
        surprise = ((count + shape) / (mean + shape)).log() * seen
        deviance = 2 * (torch.xlogy(count, count / mean) - (count + shape) * surprise).clamp_min(0)
        misfit = (DEGREES_OF_FREEDOM + 1) * (deviance / DEGREES_OF_FREEDOM).log1p() + (count / shape).log1p()
        score = _FORGETTING * score - misfit / 2
        believed = surprise * (_OUTLIER / deviance).clamp_max(1).sqrt()
        precision = seen * shape * (count / (count + shape) + mean / (mean + shape)) / 2
        level, growth = level + variance * shape * believed, growth + covariance * shape * believed
        growth_variance, left = growth_variance - covariance**2 * precision, 1 - variance * precision
        variance, covariance = variance * left + (surprise - believed) ** 2, covariance * left
        side = surprise.sign() * (deviance > _OUTLIER)
        has_jumped, outlying = side * outlying > 0, side.where(seen, outlying)
        level = torch.where(has_jumped, ((count + 0.5) / exposure[:, step, None]).log(), level)
        variance, covariance = torch.where(has_jumped, passing + 1 / (count + 0.5), variance), covariance * ~has_jumped

    steps, flat = torch.arange(1, horizon + 1).to(rates), len(_FLAT)
    of_shock = (kept[:, None] ** (steps - 1)).cumsum(1)
    reach, weights = kept[:, None] * of_shock, score.softmax(1)

    def averaged(values: Tensor, by: Tensor = weights) -> Tensor:
        return (by * values).sum(1, keepdim=True)

    return {
        "flat": averaged(level[:, :flat], score[:, :flat].softmax(1)).exp(),
        "level": averaged(level).exp(),
        "rise": (weights * growth) @ reach,
        "doubt": averaged(variance) + 2 * (weights * covariance) @ reach + (weights * growth_variance) @ reach**2,
        "drift": averaged(level_shock) * steps + (weights * growth_shock) @ of_shock.square().cumsum(1),
        "passing": averaged(passing),
    }
