"""The intensities of coupled streams that are all seen as event times."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Impulses, locate, pick, total_by_interval
from torch_mbpp._core.terms import anywhere, total_masses, total_rate
from torch_mbpp.data import Batch
from torch_mbpp.kernels import Kernel
from torch_mbpp.modulation.base import cut_at
from torch_mbpp.processes._children import children_solver, excitation_at, is_scanned, scanned_past
from torch_mbpp.processes.base import blocks_of, events_of, grid_through
from torch_mbpp.processes.coupled.model import Coupled


class EventStreams:
    """A model given the events of a batch. What several targets need of one source is worked out once."""

    def __init__(self, model: Coupled, batch: Batch) -> None:
        self._matrix, self._window = model.kernel, batch.grid
        self._streams = {name: model.stream(name).on(own) for name, own in model.batches_of(batch).items()}
        self._events = {name: events_of(own) for name, own in model.batches_of(batch).items()}
        self._parents = {name: stream.parents(self._events[name]) for name, stream in self._streams.items()}
        self._terms = {
            name: anywhere(stream.timed_terms(batch.grid), batch.grid) for name, stream in self._streams.items()
        }
        self._pasts: dict[tuple[str, Kernel], tuple[Tensor, Tensor]] = {}
        self._totals: dict[tuple[str, Kernel], Tensor] = {}

    def blocks(self, target: str) -> list[slice]:
        """Runs of a stream's events, whose intensities each take bounded memory."""
        paired = [self._parents[s] for s, shape, _ in self._links(target) if not is_scanned(shape, self._parents[s])]
        return blocks_of(self._events[target], sum(p.times.shape[1] for p in paired)) if paired else [slice(None)]

    def intensity(self, target: str, block: slice) -> Tensor:
        """At those of a stream's events, ``(series, events)``; 1 on padding."""
        times = self._events[target].times[:, block]
        offspring = sum(size * self._excitation(source, shape, times) for source, shape, size in self._links(target))
        outside = total_rate(self._terms[target], grid_through(times, self._window))[:, 1:-1]
        return torch.where(
            self._events[target].sizes[:, block] > 0, outside + offspring * self._factor(target, times), 1
        )

    def total(self, target: str) -> Tensor:
        """A stream's compensator at the window's end, ``(1 or series, 1)``."""
        if self._streams[target].branching is not None:
            return self.expected(target, self._window)
        total = total_masses(self._terms[target], self._window)
        for source, shape, size in self._links(target):
            if (source, shape) not in self._totals:
                parents = self._parents[source]
                born = shape.as_curve().integral(self._window.end - parents.times)
                self._totals[source, shape] = (born * parents.sizes).sum(1, keepdim=True)
            total = total + size * self._totals[source, shape]
        return total

    def expected(self, target: str, grid: Grid) -> Tensor:
        """The increase of a stream's compensator over each interval of ``grid``."""
        return total_masses(self._terms[target], grid) + sum(self.offspring(target, grid).values())

    def offspring(self, target: str, grid: Grid) -> dict[str, Tensor]:
        """Each source's part of :meth:`expected`."""
        branching = self._streams[target].branching
        cells = grid if branching is None else cut_at(grid, branching.jumps(self._window))
        ends, parts = cells.edges[:, 1:], {}
        for source, shape, size in self._links(target):
            born = size * children_solver(shape, cells).offspring(self._parents[source])
            if branching is not None:
                index = locate(grid.edges, ends).clamp_min(0)
                born = total_by_interval(born * self._factor(target, ends), index, grid.size)
            parts[source] = born
        return parts

    def _links(self, target: str) -> Iterator[tuple[str, Kernel, Tensor]]:
        """Each source, with the shape of its kernel and the factor on that."""
        for source, receiver in self._matrix.ratio_names:
            if receiver == target:
                shape = self._matrix.shape(source, target)
                yield source, shape, self._matrix.ratio(source, target).reshape(-1, 1) / shape.as_curve().mass()

    def _excitation(self, source: str, shape: Kernel, times: Tensor) -> Tensor:
        parents: Impulses = self._parents[source]
        if not is_scanned(shape, parents):
            lags = times[..., None] - parents.times[:, None]
            return (shape.as_curve().density(lags) * parents.sizes[:, None]).sum(2)
        if (source, shape) not in self._pasts:
            self._pasts[source, shape] = scanned_past(shape, parents, self._window.end)
        return excitation_at(times, parents, *self._pasts[source, shape])

    def _factor(self, target: str, times: Tensor) -> Tensor | float:
        """The factor r just before each time."""
        if (branching := self._streams[target].branching) is None:
            return 1.0
        cells = branching.cells(self._window)
        index = locate(cells.edges, times.clamp_min(torch.finfo(times.dtype).tiny)).clamp_max(cells.size - 1)
        return pick(branching.log_factor(cells), index).exp()
