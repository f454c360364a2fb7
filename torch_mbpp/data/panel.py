"""A collection of series with their intervals and drivers."""

import copy
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self, cast

import numpy as np

from torch_mbpp._core.observed import PAST
from torch_mbpp._core.sources import Impulses
from torch_mbpp.data._inputs import IMMIGRANTS, Inputs, check_window, checked_ids
from torch_mbpp.data._padding import make_batch
from torch_mbpp.data.batch import Batch
from torch_mbpp.data.common import Common
from torch_mbpp.data.missing import POLICIES, MissingPolicy
from torch_mbpp.data.past import has_counts
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.storage import Storage
from torch_mbpp.data.streams import check_streams, leading_stream, make_joint_batch
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.errors import DataWarning, InputError, warn


class Panel:
    """One or many series of counts, of any lengths. They are stored unpadded, and padded batch by batch.

    Args:
        counts: One sequence, an array ``(series, intervals)`` or a list of sequences. NaN marks a missing count.
        edges: The intervals' edges, shared or per series; unit intervals from 0 by default.
            They may run on past the counts, to set the intervals of a forecast.
        drivers: Observed inputs by name: counts on the same intervals, which may run on past ``counts`` and may hold
            NaN, or an :class:`~torch_mbpp.LHPP` or :class:`~torch_mbpp.MultiImpulse` with times of its own.
        immigrants: The process's own outside events, in the same forms. ``counts`` are then the offspring alone.
        covariates: Numbers of any sign by name, one for each interval, for modulations and reporting to read. Like
            drivers, they may run on past ``counts`` and may hold NaN.
        past: The counts before time 0, oldest first, on intervals as wide as the first. They are never scored, but
            with ``mid_stream`` or :class:`~torch_mbpp.ObservedPast` they have offspring. A gap is interpolated.
        past_immigrants: The immigrants beside them.
        ids: A distinct name for each series; their positions by default.
        weights: A weight for each count in the loss.
        missing_drivers: What stands in for a missing driver value: ``"recent_mean"``, the mean rate of the last seven
            observed intervals before it; ``"zero"``; or ``"error"``. Fits and forecasts report how many were filled.
        timeline: Maps times to the stamps of the table that they came from.

    Attributes:
        description: One line on how the data were read. Readers set it.
        storage: The unpadded arrays.
        common: In a fit with a shared drift, what all the series tell of it, for every batch to bring along.

    Example:
        >>> panel = Panel([[5, 3, 4], [9, float("nan")]], drivers={"shares": [[1, 0, 2], [4, 1]]}, ids=["a", "b"])
        >>> panel.batch().mask.tolist()
        [[True, True, True], [True, False, False]]
    """

    _streams: Mapping[str, "Panel"] = MappingProxyType({})
    common: Common | None = None

    def __init__(
        self,
        counts: Any,
        edges: Any = None,
        *,
        drivers: Mapping[str, Any] | None = None,
        immigrants: Any = None,
        covariates: Mapping[str, Any] | None = None,
        past: Any = None,
        past_immigrants: Any = None,
        ids: Sequence[Any] | None = None,
        weights: Any = None,
        missing_drivers: MissingPolicy = "recent_mean",
        timeline: Timeline | None = None,
    ) -> None:
        counts = Ragged.of(counts, "counts")
        if not len(counts):
            raise InputError("counts holds no series. Give at least one.")
        self.ids: list[str] = checked_ids(ids, len(counts))
        self.separable = immigrants is not None
        inputs = Inputs(self.ids, counts.lengths, self.separable)
        inputs.check_counts(counts, "counts")
        if missing_drivers not in POLICIES:
            raise InputError(f"missing_drivers must be one of {list(POLICIES)}, not {missing_drivers!r}.")
        self.missing_drivers = missing_drivers
        self.timeline = timeline or Timeline(np.zeros(len(counts)))
        edges = None if edges is None else inputs.edges(edges)
        weights = None if weights is None else inputs.weights(weights)
        if IMMIGRANTS in (drivers or {}) and immigrants is not None:
            raise InputError(f"A driver is called {IMMIGRANTS!r}, and immigrants= is given too. Rename the driver.")
        named = {**(drivers or {}), **({IMMIGRANTS: immigrants} if self.separable else {})}
        checked = {name: inputs.driver(name, value) for name, value in named.items()}
        for name, values in (covariates or {}).items():
            if name in checked:
                raise InputError(f"{name!r} is both a driver and a covariate. Give one of them another name.")
            checked[name] = inputs.covariate(name, values)
        earlier = inputs.past(past, past_immigrants, edges)
        self.storage = Storage(counts, edges, weights, checked, covariates=tuple(covariates or ()), past=earlier)
        self.description: str = ""

    @classmethod
    def from_events(cls, times: Any, end: Any, *, marks: Any = None, **options: Any) -> Self:
        """Series of event times, each observed over [0, end].

        Args:
            times: One sequence of times, or a list of them, in any order.
            end: When observation stopped: one time, or one per series.
            marks: A number for each of ``times``, such as followers or a magnitude, for :class:`~torch_mbpp.Marks`.
            options: ``drivers``, ``immigrants``, ``ids`` and ``timeline``, as for counts. A driver is an
                :class:`~torch_mbpp.LHPP` or a :class:`~torch_mbpp.MultiImpulse`. The values of each of
                ``covariates`` hold for equal parts of [0, end].
        """
        if options.pop("weights", None) is not None:
            message = "weights are for counts, and have no effect on event times. Count the events to weight them."
            warn(message, DataWarning)
        if options.get("past") is not None:
            raise InputError("past is for counts. Count the events into intervals to use it.")
        events, covariates = Ragged.of(times, "times"), options.pop("covariates", None) or {}
        ends = Ragged.of(end if np.ndim(end) else [end], "end").values
        if len(ends) not in (1, len(events)):
            raise InputError(f"end has {len(ends)} times for {len(events)} series. Give one each, or one for all.")
        panel = cls(events.lengths[:, None], np.stack([np.zeros_like(ends), ends], axis=1), **options)
        inputs = Inputs(panel.ids, panel.lengths, panel.separable)
        panel.storage = inputs.with_events(panel.storage, events, ends, marks, covariates)
        return panel

    @classmethod
    def from_streams(cls, streams: Mapping[str, "Panel"]) -> "Panel":
        """Series of several streams that may excite each other, for :class:`~torch_mbpp.Coupled`.

        The panel's own counts and intervals are those of the first stream of counts. ``train`` and ``horizon`` count
        its intervals, and the other streams are cut at the same time.

        Args:
            streams: A panel for each name, of counts or of event times, with intervals and drivers of its own. All
                have the same ids, and count time from the same origin in the same unit.
        """
        if not isinstance(streams, Mapping) or not streams or not all(isinstance(s, Panel) for s in streams.values()):
            raise InputError("streams must map at least one name to a Panel, as in {'views': Panel(counts)}.")
        check_streams(streams)
        panel = copy.copy(streams[leading_stream(streams)])
        panel._streams = dict(streams)
        return panel

    @property
    def stream_names(self) -> list[str]:
        """Empty unless the panel was made by :meth:`from_streams`."""
        return list(self._streams)

    def stream(self, name: str) -> "Panel":
        """One of the streams, as a panel of its own."""
        if name not in self._streams:
            raise InputError(f"The data have no stream {name!r}. Their streams are {self.stream_names}.")
        return self._streams[name]

    @property
    def has_event_times(self) -> bool:
        """Whether the series are event times rather than counts."""
        return self.storage.events is not None

    @property
    def has_marks(self) -> bool:
        """Whether each event has a mark."""
        return self.storage.marks is not None

    @property
    def has_past(self) -> np.ndarray:
        """Whether each series has counts before time 0."""
        return np.broadcast_to(has_counts(self.storage.past[PAST]) if self.storage.past else False, len(self))

    @property
    def scenario(self) -> str:
        """The paper's letter for what was observed: A to C for event times and D to F for counts, with immigrants
        mixed in, as times, or as counts."""
        outside = 0 if not self.separable else 1 if isinstance(self.storage.drivers[IMMIGRANTS], Impulses) else 2
        return ("ABC" if self.has_event_times else "DEF")[outside]

    def __len__(self) -> int:
        return len(self.storage.counts)

    def __getitem__(self, row: int) -> "Item":
        """As a ``Dataset``: ``DataLoader(panel, batch_size=64, shuffle=True, collate_fn=panel.collate)``."""
        return Item(self, range(len(self))[operator.index(row)])

    @staticmethod
    def collate(items: Sequence["Item"], *, train: int | None = None, horizon: int = 0) -> Batch:
        """A ``DataLoader``'s items as a batch, with the arguments of :meth:`batch`."""
        if any(item.panel is not items[0].panel for item in items):
            raise InputError("A batch takes its series from one panel. Put them in one.")
        return items[0].panel.batch([item.row for item in items], train=train, horizon=horizon)

    def __repr__(self) -> str:
        if self._streams:
            return f"Panel({len(self)} series, streams={self.stream_names})"
        shortest, longest = self.lengths.min(), self.lengths.max()
        span = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
        return f"Panel({len(self)} series of {span} intervals, drivers={self.driver_names})"

    @property
    def lengths(self) -> np.ndarray:
        """Each series' number of intervals."""
        return self.storage.counts.lengths

    @property
    def driver_names(self) -> list[str]:
        return [name for name in self.storage.drivers if name not in self.storage.covariates]

    @property
    def covariate_names(self) -> list[str]:
        return list(self.storage.covariates)

    def batch(self, rows: Any = None, *, train: int | np.ndarray | None = None, horizon: int = 0) -> Batch:
        """Pad some series (by position; all by default) into a batch, in float64 on the CPU.

        Args:
            rows: The series to take.
            train: Keep only the first so many intervals of each for training; a shorter series keeps all its own.
                An array gives each of ``rows`` a number of its own.
            horizon: Describe so many intervals after them as the batch's ``future``.
        """
        positions = self._positions(rows)
        if isinstance(train, np.ndarray) and train.ndim:
            if train.shape != positions.shape or train.dtype.kind not in "iu" or train.min() < 0:
                raise InputError(f"train must be a whole number, or one for each of {len(positions)} series.")
            check_window(None, horizon)
        else:
            check_window(cast(int | None, train), horizon)
        return (make_joint_batch if self._streams else make_batch)(self, positions, train, horizon)

    def select(self, rows: Any) -> Self:
        """A panel of some of the series, by position."""
        index = self._positions(rows)
        part = copy.copy(self)
        part.ids, part.timeline = [self.ids[row] for row in index], self.timeline.take(index)
        part.storage, part.common = self.storage.take(index), self.common and self.common.take(index)
        if self._streams:
            part._streams = {name: stream.select(index) for name, stream in self._streams.items()}
        return part

    def workloads(self, train: int | None) -> np.ndarray:
        """What each series adds to a batch's width."""
        if self._streams:
            leader = leading_stream(self._streams)
            return np.sum([s.workloads(train if name == leader else None) for name, s in self._streams.items()], axis=0)
        if self.storage.events is not None:
            return self.storage.events.lengths
        return self.lengths if train is None else np.minimum(self.lengths, train)

    def _positions(self, rows: Any) -> np.ndarray:
        if rows is None or isinstance(rows, slice):
            index = np.arange(len(self))[slice(None) if rows is None else rows]
        else:
            index = np.asarray(rows.cpu() if hasattr(rows, "cpu") else rows)
        if index.ndim != 1 or not len(index) or index.dtype.kind not in "iu":
            raise InputError(f"rows must be a list of at least one position, not {rows!r}.")
        if index.min() < 0 or index.max() >= len(self):
            raise InputError(f"rows must lie in [0, {len(self)}), but run from {index.min()} to {index.max()}.")
        return index.astype(np.int64)


@dataclass(frozen=True)
class Item:
    """One series of a panel, which is padded only once its batch is known."""

    panel: Panel
    row: int
