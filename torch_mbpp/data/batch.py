"""Padded, masked series: what losses, the fitter and Lightning work on."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid, even_rows
from torch_mbpp._core.sources import Counts, Impulses, Observation, pick
from torch_mbpp._core.tensors import resize_time
from torch_mbpp.errors import InputError


class Batch:
    """Series of different lengths, padded to one. :meth:`Panel.batch` makes them.

    Everything here but ``future`` describes the training window alone, so no loss can see held-out counts.

    Attributes:
        counts: ``(series, intervals)``, 0 where ``mask`` is false.
        mask: True where a count was observed: false on missing counts and on padding.
        lengths: Each series' number of intervals.
        rows: Each series' position in its panel; pass it as ``rows=`` to a model with per-series parameters.
        drivers: Pass them as ``drivers=`` to a model.
        weights: A weight for each count, or ``None``.
        filled: How many missing driver values were filled in, per series.
        future: The horizon, or ``None`` without one.
        grid: The intervals as solvers take them, reaching back to time 0.
        events: The sorted times, if the series are events. Padding has size 0, and lies at the series' end.
        calendar: With dates, ``(series, 2)``: the days from a Monday's start to time 0, and the days in a time unit.
        past: The counts before time 0, for :class:`~torch_mbpp.ObservedPast`; empty without any.
        streams: With several streams, each one's own batch by name; otherwise empty. The rest then describes the
            first stream of counts.
        starts: Each series' time 0, in units of time after the earliest in its panel.
        is_regular: Whether all intervals are even from time 0, with no count missing.
    """

    def __init__(
        self,
        counts: Tensor,
        mask: Tensor,
        lengths: Tensor,
        rows: Tensor,
        grid: Grid,
        drivers: dict[str, Observation],
        filled: Tensor,
        weights: Tensor | None = None,
        events: Impulses | None = None,
        future: "Future | None" = None,
        calendar: Tensor | None = None,
        past: dict[str, Observation] | None = None,
    ) -> None:
        self.counts, self.mask, self.lengths, self.rows = counts, mask, lengths, rows
        self.drivers, self.filled, self.weights, self.future = drivers, filled, weights, future
        self.grid, self.events, self.calendar, self.past = grid, events, calendar, past or {}
        self.streams: dict[str, Batch] = {}
        self.starts = counts.new_zeros(len(counts))
        self.is_regular = grid.even and not grid.lead and bool((mask.sum(1) == lengths).all())

    @classmethod
    def unseen(cls, grid: Grid, series: int) -> "Batch":
        """Series on these intervals, with every count missing."""
        counts, rows = (
            grid.edges.new_zeros(series, grid.size - grid.lead),
            torch.arange(series, device=grid.edges.device),
        )
        lengths = (0 * rows + grid.size if grid.live is None else grid.live.sum(1)) - grid.lead
        return cls(counts, counts > 0, lengths, rows, grid, {}, 0 * rows)

    def __len__(self) -> int:
        return len(self.counts)

    def __iter__(self) -> Iterator[Tensor]:
        """``counts, mask = batch``. Lightning's ``self.log`` reads the batch's size from them."""
        return iter((self.counts, self.mask))

    @property
    def edges(self) -> Tensor:
        """``(1 or series, intervals + 1)``. On padding they go on in steps of the last width."""
        return self.grid.edges[:, self.grid.lead :]

    @property
    def inputs(self) -> dict[str, Observation]:
        """All that a model may read: the drivers and the past."""
        return self.drivers | self.past

    def take(self, rows: Tensor) -> Self:
        """Some of the series, by their position in this batch."""
        return _map(self, lambda tensor: tensor.index_select(0, rows), lambda part: part.take(rows))

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> Self:
        """On another device, and with counts and times in another precision."""
        target, precision = torch.device(device), dtype or self.counts.dtype
        return _map(self, lambda t: _move(t, target, precision), lambda part: part.to(target, precision))

    @property
    def ahead(self) -> "Future":
        """``future``, or an error without one."""
        if self.future is None:
            raise InputError("The batch has no horizon to forecast. Make it with panel.batch(horizon=...).")
        return self.future

    @property
    def effective_weights(self) -> Tensor:
        """0 where a count takes no part."""
        return self.mask.to(self.counts.dtype) * (1 if self.weights is None else self.weights)

    def by_kind(self) -> list[tuple[Tensor, "Batch"]]:
        """Positions and series, split by whether they have gaps and whether their intervals are even.

        Regular series have faster solvers, and a neighbour must not decide which one a series gets.
        """
        uneven = (~even_rows(self.edges)).expand(len(self))
        kinds = (self.mask.sum(1) < self.lengths) + 2 * uneven
        groups = [(kinds == kind).nonzero()[:, 0] for kind in kinds.unique()]
        return [(rows, self if len(groups) == 1 else _regridded(self.take(rows))) for rows in groups]

    def through_horizon(self) -> "Batch":
        """The training window and the horizon as one, with the horizon's counts missing."""
        future, width = self.ahead, self.ahead.grid.size - self.ahead.grid.lead
        counts, mask, weights = (
            x if x is None else resize_time(x, width) for x in (self.counts, self.mask, self.weights)
        )
        lengths = self.lengths + future.steps.shape[1]
        return self.replace(
            counts=counts,
            mask=mask,
            weights=weights,
            lengths=lengths,
            grid=future.grid,
            drivers=future.drivers,
            future=None,
            is_regular=False,
            streams={name: stream.through_horizon() for name, stream in self.streams.items()},
        )

    def binned(self, intervals: int) -> "Batch":
        """Event times as counts in equal intervals."""
        assert self.events is not None
        steps = torch.arange(intervals + 1, dtype=self.counts.dtype, device=self.counts.device) / intervals
        grid = Grid(self.grid.end * steps, 0, True, None)
        counts = self.events.masses(grid)
        drivers: dict[str, Observation] = {
            k: d.as_steps(self.grid) if isinstance(d, Counts) else d for k, d in self.drivers.items()
        }
        lengths = torch.full_like(self.lengths, intervals)
        binned = Batch(counts, torch.ones_like(counts).bool(), lengths, self.rows, grid, drivers, self.filled)
        return binned.replace(streams={name: stream.binned(intervals) for name, stream in self.streams.items()})

    def replace(self, **attributes: Any) -> Self:
        """A shallow copy with other weights, drivers or future."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed


class Future:
    """The intervals after each series' training window.

    Attributes:
        observed: ``(series, horizon)``, NaN where the count is not known.
        steps: The index of each step among the series' intervals, ``(series, horizon)``.
        drivers: The drivers over the training window and the horizon together.
        filled: How many missing driver values were filled in over the horizon, per series.
    """

    def __init__(
        self, observed: Tensor, steps: Tensor, grid: Grid, drivers: dict[str, Observation], filled: Tensor
    ) -> None:
        self.observed, self.steps, self.drivers, self.filled = observed, steps, drivers, filled
        self.grid = grid

    @property
    def edges(self) -> Tensor:
        """``(series, horizon + 1)``."""
        return pick(self.grid.edges, torch.cat([self.steps, self.steps[:, -1:] + 1], dim=1) + self.grid.lead)

    def take(self, rows: Tensor) -> Self:
        return _map(self, lambda tensor: tensor.index_select(0, rows), lambda part: part.take(rows))

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        return _map(self, lambda tensor: _move(tensor, device, dtype), lambda part: part.to(device, dtype))


def _regridded(part: Batch) -> Batch:
    rest = part.drivers, part.filled, part.weights, part.events, None, part.calendar, part.past
    fresh = Batch(part.counts, part.mask, part.lengths, part.rows, Grid.of(part.edges, part.lengths), *rest)
    return fresh.replace(starts=part.starts, streams={name: _regridded(one) for name, one in part.streams.items()})


def _move(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    return tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)


def _map(holder: Any, on_tensor: Callable[[Tensor], Tensor], on_part: Callable[[Any], Any]) -> Any:
    result = copy.copy(holder)
    for name, value in vars(holder).items():
        if isinstance(value, Tensor):
            setattr(result, name, on_tensor(value))
        elif isinstance(value, dict):
            setattr(result, name, {key: on_part(part) for key, part in value.items()})
        elif value is not None and not isinstance(value, bool):
            setattr(result, name, on_part(value))
    return result
