"""Regions at given parameters on given intervals, and their filter.

The kernel's state is a shift register of each region's latest counts. Where all are seen it has no variance, and the
filter is a convolution. After a gap each region has a covariance of its own, and takes the others' states as known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

_LEAST = 1e-9
_ALL = slice(None)


class Parts(NamedTuple):
    """An expected count by its cause, each ``(regions, intervals or paths)``."""

    outside: Tensor
    own: Tensor
    others: Tensor

    @property
    def total(self) -> Tensor:
        return self.outside + self.own + self.others + _LEAST


@dataclass(frozen=True)
class System:
    """Parameters are ``(1 or regions, 1)``.

    Attributes:
        outside: ``(regions, intervals)``, the background's events; ``ratio`` is r, and ``fall`` its depletion.
        by_lag: The share of offspring at each lag, the longest first.
        shares: For each pair, the target's share of what the source spreads.
        sources: Each pair's source; ``starts`` has the first pair of each target.
        linear: With ``square``, a count's variance per unit of its mean and of its mean's square.
    """

    outside: Tensor
    ratio: Tensor
    fall: Tensor | None
    kappa: Tensor
    spread: Tensor
    by_lag: Tensor
    shares: Tensor
    sources: Tensor
    starts: Tensor
    linear: Tensor
    square: Tensor

    def ratio_after(self, so_far: Tensor, when: slice = _ALL) -> Tensor:
        """r, once each region has had so many events."""
        return self.ratio[:, when] if self.fall is None else self.ratio[:, when] * (-self.fall[:, when] * so_far).exp()

    def parts(self, pressure: Tensor, ratio: Tensor, when: slice = _ALL) -> Parts:
        """``pressure`` is each region's earlier counts, weighted by lag."""
        # A sparse product whose gradient is sparse too.
        arriving = embedding_bag(self.sources, pressure, self.starts, mode="sum", per_sample_weights=self.shares)
        return Parts(self.outside[:, when], ratio * self.kappa * pressure, ratio * self.spread * arriving)

    def variance(self, mean: Tensor) -> Tensor:
        return mean * (self.linear + self.square * mean)

    def with_past(self, counts: Tensor) -> Tensor:
        """After as many unseen counts as there are lags, which are taken to be like the first."""
        return torch.cat([counts[:, :1].expand(-1, len(self.by_lag)), counts], dim=1)

    def pressure(self, counts: Tensor) -> Tensor:
        """The convolution, as products of blocks: a window for each interval would take lags times the memory."""
        lags, length = len(self.by_lag), counts.shape[1]
        band = pad(self.by_lag, (lags - 1, lags)).unfold(0, 2 * lags, 1).flip(0)
        blocks = pad(self.with_past(counts), (0, -length % lags)).unfold(1, 2 * lags, lags)
        return (blocks.flatten(0, 1) @ band.T).view(len(counts), -1)[:, :length].contiguous()


class Filtered(NamedTuple):
    """Each interval given the earlier counts. ``counts`` has the expected count in place of a missing one."""

    parts: Parts
    mean: Tensor
    variance: Tensor
    ratio: Tensor
    counts: Tensor


def filtered(system: System, counts: Tensor, seen: Tensor) -> Filtered:
    doubt = None
    if seen.all():
        pressure = system.pressure(counts)
    else:
        pressure, doubt, counts = _through_gaps(system, counts, seen)
    ratio = system.ratio if system.fall is None else system.ratio_after(counts.cumsum(1) - counts)
    parts = system.parts(pressure, ratio)
    variance = system.variance(mean := parts.total)
    variance = variance if doubt is None else variance + (ratio * system.kappa) ** 2 * doubt
    return Filtered(parts, mean, variance, ratio, counts)


def _through_gaps(system: System, counts: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The pressure, its variance, and the counts filled in. Only regions with a gap have a covariance."""
    by_lag, lags, gappy = system.by_lag, len(system.by_lag), (~seen).any(1).nonzero()[:, 0]
    in_doubt = pad((~seen).any(0), (lags, 0)).unfold(0, lags + 1, 1).any(1).tolist()
    state, none = system.with_past(counts)[:, :lags], counts.new_zeros(len(counts), 1)
    covariance, so_far, found = counts.new_zeros(len(gappy), lags, lags), none, []
    for t, (count, known) in enumerate(zip(counts.split(1, dim=1), seen.split(1, dim=1), strict=True)):
        pressure, doubt = state @ by_lag[:, None], none
        if in_doubt[t]:
            ratio = system.ratio_after(so_far, slice(t, t + 1))
            mean, slope = system.parts(pressure, ratio, slice(t, t + 1)).total, (ratio * system.kappa)[gappy]
            along = covariance @ by_lag
            own_doubt = (along @ by_lag[:, None]).clamp_min(0)
            shared, variance = slope * along, system.variance(mean)[gappy] + slope**2 * own_doubt
            gain, unseen = shared * (known[gappy] / variance), ~known[gappy]
            state = state.index_add(0, gappy, gain * (count - mean)[gappy]).clamp_min(0)
            kept, newest = (covariance - gain[:, :, None] * shared[:, None])[:, 1:, 1:], shared[:, 1:] * unseen
            last = torch.cat([newest, variance * unseen], dim=1)
            covariance = torch.cat([torch.cat([kept, newest[:, :, None]], dim=2), last[:, None]], dim=1)
            count, doubt = torch.where(known, count, mean), none.index_add(0, gappy, own_doubt)
        state, so_far = torch.cat([state[:, 1:], count], dim=1), so_far + count
        found.append((pressure, doubt, count))
    pressures, doubts, filled = (torch.cat(column, dim=1) for column in zip(*found, strict=True))
    return pressures, doubts, filled
