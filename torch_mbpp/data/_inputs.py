"""What a panel is given, checked against its series and put into the form that it stores."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from torch_mbpp._core.observed import PAST, PAST_IMMIGRANTS, as_observation, in_equal_steps
from torch_mbpp._core.sources import Counts, Observation
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.storage import Storage
from torch_mbpp.errors import InputError

IMMIGRANTS = "immigrants"
MAX_HORIZON = 100_000


@dataclass(frozen=True)
class Inputs:
    """For series with these ``ids`` and so many counts each. ``separable``: their immigrants are observed."""

    ids: list[str]
    lengths: np.ndarray
    separable: bool

    def check_counts(self, counts: Ragged, name: str) -> None:
        bad = (counts.values < 0) | np.isinf(counts.values)
        remedy = "Correct it, or mark it as missing with NaN."
        counts.refuse(bad, f"{name} must be finite and not negative", remedy, self.ids)

    def alongside(self, data: Any, name: str, extra: int = 0) -> Ragged:
        """Values that accompany the counts, shared or per series, at least as long as they are."""
        ragged = Ragged.of(data, name)
        self._check_rows(len(ragged), name)
        have = ragged.lengths_of(np.arange(len(self.ids)))
        for row in np.flatnonzero(have < self.lengths + extra)[:1]:
            raise InputError(
                f"Series {self.ids[row]!r} has {self.lengths[row]} counts, so {name} needs at least "
                f"{self.lengths[row] + extra} values, but has {have[row]}."
            )
        return ragged

    def _check_rows(self, rows: int, name: str) -> None:
        if rows not in (1, len(self.ids)):
            raise InputError(
                f"{name} has {rows} series, but counts has {len(self.ids)}. Give one each, or one for all."
            )

    def edges(self, data: Any) -> Ragged:
        edges = self.alongside(data, "edges", extra=1)
        bad = ~np.isfinite(edges.values) | (edges.values < 0)
        edges.refuse(bad, "edges must be finite and not negative", "Shift them: a process starts at 0.", self.ids)
        falls = np.diff(edges.values, prepend=-np.inf) <= 0
        falls[edges.offsets[:-1]] = False
        edges.refuse(falls, "edges must increase", "Sort them and remove repeats.", self.ids)
        return edges

    def weights(self, data: Any) -> Ragged:
        weights = self.alongside(data, "weights")
        bad = ~(np.isfinite(weights.values) & (weights.values >= 0))
        weights.refuse(bad, "weights must be finite and not negative", "Use 0 to drop a count.", self.ids)
        return weights

    def covariate(self, name: str, data: Any) -> Ragged:
        values = self.alongside(data, f"covariate {name!r}")
        values.refuse(np.isinf(values.values), f"covariate {name!r} must be finite", "Correct it.", self.ids)
        return values

    def with_events(
        self, storage: Storage, events: Ragged, ends: np.ndarray, marks: Any, covariates: Mapping[str, Any]
    ) -> Storage:
        """With each series' times in order, their marks, and covariates that hold for equal parts of [0, end]."""
        series = np.repeat(np.arange(len(events)), events.lengths)
        inside = (events.values >= 0) & (events.values <= np.broadcast_to(ends, len(events))[series])
        events.refuse(~inside, "times must lie between 0 and end", "Shift them, or raise end.", self.ids)
        falls = (np.diff(events.values) < 0) & (np.diff(series) == 0)
        order = np.lexsort((events.values, series)) if falls.any() else slice(None)
        storage = replace(storage, events=Ragged(events.values[order], events.offsets))
        if marks is not None:
            storage = replace(storage, marks=Ragged(self._marks(marks, events).values[order], events.offsets))
        for name, values in covariates.items():
            steps = self.driver(name, in_equal_steps(values, ends, f"covariate {name!r}"))
            storage = replace(storage, drivers=storage.drivers | {name: steps}, covariates=(*storage.covariates, name))
        return storage

    def _marks(self, data: Any, events: Ragged) -> Ragged:
        if self.separable:
            raise InputError("Marks cannot be combined with observed immigrants, which have none. List all as events.")
        marks = Ragged.of(data, "marks")
        if len(marks) != len(events):
            raise InputError(f"marks has {len(marks)} series, but times has {len(events)}. Give one each.")
        for row in np.flatnonzero(marks.lengths != events.lengths)[:1]:
            raise InputError(
                f"Series {self.ids[row]!r} has {events.lengths[row]} times but {marks.lengths[row]} marks. "
                "Give a mark for each."
            )
        marks.refuse(~np.isfinite(marks.values), "marks must be finite", "Fill it in.", self.ids)
        return marks

    def past(self, counts: Any, immigrants: Any, edges: Ragged | None) -> dict[str, Ragged]:
        if (immigrants is not None) != (counts is not None and self.separable):
            raise InputError("past_immigrants must be given if both past and immigrants are, and only then.")
        if counts is not None and edges is not None and edges.values[edges.offsets[:-1]].any():
            raise InputError("past ends at time 0, so edges must start there. Shift them.")
        checked = {}
        for key, name, values in ((PAST, "past", counts), (PAST_IMMIGRANTS, "past_immigrants", immigrants)):
            if values is not None:
                checked[key] = Ragged.of(values, name)
                self._check_rows(len(checked[key]), name)
                self.check_counts(checked[key], name)
        return checked

    def driver(self, name: str, value: Any) -> Ragged | Observation:
        label = name if name == IMMIGRANTS else f"driver {name!r}"
        if isinstance(value, nn.Module | Observation):
            seen = as_observation(value, label)
            if not isinstance(seen, Counts):
                self._check_rows(seen.rows, label)
                return seen
            value = seen.counts
        counts = self.alongside(value, label)
        self.check_counts(counts, label)
        return counts


def checked_ids(ids: Sequence[Any] | None, count: int) -> list[str]:
    names = [str(name) for name in (range(count) if ids is None else ids)]
    if len(names) != count:
        raise InputError(f"ids has {len(names)} names for {count} series. Give one each.")
    if len(set(names)) < count:
        name, times = Counter(names).most_common(1)[0]
        raise InputError(f"ids must be distinct, but {name!r} comes {times} times. Rename or merge those series.")
    return names


def check_window(train: int | None, horizon: int) -> None:
    if train is not None and (not isinstance(train, int | np.integer) or train < 1):
        raise InputError(f"train must be a whole number of intervals, at least 1, but got {train!r}.")
    if not isinstance(horizon, int | np.integer) or horizon < 0:
        raise InputError(f"horizon must be a whole number of intervals, 0 or more, but got {horizon!r}.")
    if horizon > MAX_HORIZON:
        raise InputError(f"horizon is {horizon:,} intervals, but the limit is {MAX_HORIZON:,}. Lower it.")
