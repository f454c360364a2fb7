"""The random generator, with a running cap on the number of events."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.errors import InputError


class Events(NamedTuple):
    """Flat arrays, with each series' events together."""

    series: np.ndarray
    times: np.ndarray


class Draws:
    def __init__(self, seed: int, max_events: int) -> None:
        self.generator, self.max_events, self.spent = np.random.default_rng(seed), max_events, 0

    def counts(self, means: np.ndarray, slack: float = 1.0) -> np.ndarray:
        """Poisson counts, refused before any memory goes to their events. Only one in ``slack`` need be kept."""
        self.require(np.sum(means) / 2 / slack - 50)
        return self.generator.poisson(means)

    def spend(self, events: int) -> None:
        self.require(events)
        self.spent += events

    def require(self, events: float) -> None:
        if not self.spent + events <= self.max_events:
            raise InputError(
                f"The simulation would exceed max_events = {self.max_events:,}. With a branching ratio of 1 or more "
                "the process runs away: shorten end or lower the ratio. Otherwise raise max_events."
            )

    def spread(self, edges: Tensor, masses: Tensor, series: int) -> Events:
        """A Poisson process with the given mass in each cell, spread evenly over it."""
        cumulative = np.pad(host(masses).cumsum(1), ((0, 0), (1, 0)))
        counts = self.counts(np.broadcast_to(cumulative[:, -1], series))
        owners = owners_of(counts)
        return Events(owners, invert(host(edges), cumulative, owners, self.generator.random(len(owners))))


class Limit:
    """Stops a series that runs away at an earlier time, up to which it is still exact.

    Attributes:
        ends: Where each series stops.
    """

    def __init__(self, most: float, ends: np.ndarray) -> None:
        self.most, self.ends, self._totals = most, ends, np.zeros(len(ends))

    def admit(self, born: Events) -> Events:
        """Those of a new generation that come before their series' end."""
        sizes = np.bincount(born.series, minlength=len(self.ends))
        self._totals += sizes
        if not len(over := np.flatnonzero(self._totals > self.most)):
            return born
        for row, first in zip(over, np.searchsorted(born.series, over), strict=True):
            self.ends[row] = np.quantile(born.times[first : first + sizes[row]], 0.25)
        self._totals[over] = self.most / 2
        kept = born.times <= self.ends[born.series]
        return Events(born.series[kept], born.times[kept])


def host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def invert(edges: np.ndarray, cumulative: np.ndarray, owners: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The time at which each owner's piecewise linear ``cumulative`` reaches that share of its total."""
    if len(edges) == len(cumulative) == 1:
        return np.interp(shares * cumulative[0, -1], cumulative[0], edges[0])
    edges, cumulative = np.broadcast_arrays(edges, cumulative)
    # Laid end to end, with a gap between them, the rows make one rising curve.
    totals = np.where(cumulative[:, -1:] > 0, cumulative[:, -1:], 1)
    return np.interp(
        2 * owners + shares, (2 * np.arange(len(edges))[:, None] + cumulative / totals).ravel(), edges.ravel()
    )


def owners_of(counts: np.ndarray) -> np.ndarray:
    """Each series' number, as often as its count."""
    return np.zeros(counts[0], np.int64) if len(counts) == 1 else np.repeat(np.arange(len(counts)), counts)


def joined(parts: list[Events]) -> Events:
    if len(parts) == 1:
        return parts[0]
    return Events(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def by_series(events: Events, series: int) -> Events:
    order = np.argsort(events.series, kind="stable") if series > 1 else slice(None)
    return Events(*(column[order] for column in events))
