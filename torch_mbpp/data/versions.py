"""Every published version of a panel's counts, so that a training window sees them as they then stood."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from torch_mbpp.data.revisions import chain_ladder

#: The names under which a batch carries what :func:`chain_ladder` gives.
COMPLETENESS = ("as_of share", "as_of linear", "as_of square")
#: Revisions are learnt from so many of the latest releases, and followed for so many.
RECENT_RELEASES, _FOLLOWED_RELEASES = 15, 30
# Reporting changes, so a pair of releases counts half as much after so many steps; and may be so many apart.
_HALF_LIFE, _WIDEST_PAIR = 8, 3
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Versions:
    """Times are in intervals since the earliest series began.

    A selection keeps the versions of all series, so that what is learnt from them does not depend on it.

    Attributes:
        series: Each version's series. ``interval``, ``value``, ``published`` and ``replaced`` run beside it.
        replaced: When the next version came; infinite for the latest.
        starts: When each series began.
        lengths: Each series' intervals.
        rows: The series of each row of the panel.
        absent: What a count is before its first version: NaN or 0.
        backdated: A window that ends before the first release sees that one, rather than nothing.
    """

    series: np.ndarray
    interval: np.ndarray
    value: np.ndarray
    published: np.ndarray
    replaced: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    rows: np.ndarray
    absent: float
    backdated: bool = False

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, rows=self.rows[rows])

    def as_known(
        self, rows: np.ndarray, lengths: np.ndarray, train: int | np.ndarray | None, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The padded ``counts`` as published by the end of each training window, and their ``COMPLETENESS``.

        Counts after the window stay the latest, for forecasts to be scored against.
        """
        series, position = self.rows[rows], np.arange(counts.shape[1])
        window = np.where(lengths < self.lengths[series], lengths, np.inf if train is None else train)
        releases = np.searchsorted(self._releases, self.starts[series] + window + _ROUNDING) - 1
        releases = releases.clip(0) if self.backdated else releases
        counts, completeness = counts.copy(), np.zeros((3, *counts.shape))
        completeness[0] = 1
        for release in np.unique(releases):
            own = np.flatnonzero(releases == release)
            places = self._firsts[series[own], None] + position
            then, latest = (self._at(one, series[own], places) for one in (release, len(self._releases) - 1))
            unchanged = (then == latest) | (position >= lengths[own, None])
            counts[own] = np.where(unchanged, counts[own], np.where(then < 0, np.nan, then))
            if release >= 0:
                by_age, ages = self._learnt(release), self._newest[release] - places
                found = by_age[:, series[own, None], ages.clip(0, by_age.shape[2] - 1)]
                completeness[:, own] = np.where(ages < by_age.shape[2], found, completeness[:, own])
        return counts, completeness

    def comparable_releases(self, train: int | None) -> int:
        """How many pairs of successive releases the earliest series' revisions are learnt from."""
        time = np.inf if train is None else self.starts[self.rows].min() + train
        release = int(np.searchsorted(self._releases, time + _ROUNDING)) - 1
        return len(self._pairs(release)[1]) if release > 0 else 0

    @cached_property
    def _releases(self) -> np.ndarray:
        return np.unique(self.published)

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.rint(self.starts).astype(np.int64)

    @cached_property
    def _places(self) -> np.ndarray:
        return self._firsts[self.series] + self.interval

    @cached_property
    def _newest(self) -> np.ndarray:
        """The latest interval with a count, by release."""
        newest, counted = np.full(len(self._releases), -1), ~np.isnan(self.value)
        np.maximum.at(newest, np.searchsorted(self._releases, self.published[counted]), self._places[counted])
        return np.maximum.accumulate(newest)

    @cached_property
    def _cache(self) -> dict[int, np.ndarray]:
        return {}

    def _at(self, release: int, series: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The counts in a release, at ``places`` ``(series, any)``."""
        if release < 0:
            return np.full(places.shape, np.nan)
        time, stride = self._releases[release], self._places.max() + 1
        current = np.flatnonzero((self.published <= time) & (time < self.replaced))
        keys, wanted = self.series[current] * stride + self._places[current], series[:, None] * stride + places
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        covered = (places >= self._firsts[series, None]) & (places <= self._newest[release])
        return np.where(covered, np.where(keys[at] == wanted, self.value[current[at]], self.absent), np.nan)

    def _pairs(self, release: int) -> tuple[int, list[tuple[int, int, int, int]]]:
        """The usual intervals between releases; and recent pairs of releases, with how many steps ago each was."""
        times = self._releases[: release + 1]
        step = max(1, round(np.median(np.diff(times[-RECENT_RELEASES - 1 :])))) if release else 1
        steps_ago = (times[-1] - times) / step
        # Of releases that come more often than the intervals, the one nearest to each whole step stands for it.
        nearest = {round(steps_ago[one]): int(one) for one in np.argsort(-np.abs(steps_ago - np.rint(steps_ago)))}
        nearest[0] = release
        pairs = [(nearest[b], nearest[a], b, a) for a, b in pairwise(sorted(nearest)) if b - a <= _WIDEST_PAIR]
        return step, pairs[:RECENT_RELEASES]

    def _learnt(self, release: int) -> np.ndarray:
        if release not in self._cache:
            (step, pairs), series = self._pairs(release), np.arange(len(self.starts))
            places = np.tile(self._newest[release] - np.arange(step * _FOLLOWED_RELEASES), (len(series), 1))
            counts = np.empty((2, len(pairs), *places.shape))
            for k, (*both, ago, _) in enumerate(pairs):
                counts[:, k] = [self._at(one, series, places - ago * step) for one in both]
            before, after = np.where(counts < 0, np.nan, counts)
            first, second = np.array(pairs, dtype=int).reshape(-1, 4).T[2:]
            weights = 0.5 ** ((second - second[:1]) / _HALF_LIFE)
            self._cache[release] = chain_ladder(before, after, step, first - second, weights)
        return self._cache[release]
