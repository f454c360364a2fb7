"""A stream of event times beside counted ones."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Impulses, locate, pick
from torch_mbpp._core.terms import Term, anywhere, total_masses, total_rate
from torch_mbpp.data import Batch
from torch_mbpp.kernels import Kernel, KernelMatrix
from torch_mbpp.processes._children import children_solver
from torch_mbpp.processes.base import events_of, grid_through
from torch_mbpp.processes.coupled.stream import Stream


@dataclass(frozen=True)
class Timed:
    """Its intensity has a direct part, from outside and from the ``parents`` whose times are known, which is exact.

    The filter adds the offspring of the counted streams, at a rate that is level within each step of ``grid``.
    """

    kernel: KernelMatrix
    name: str
    stream: Stream
    batch: Batch
    parents: dict[str, Impulses]
    grid: Grid

    @cached_property
    def counts(self) -> Tensor:
        return events_of(self.batch).masses(self.grid)

    @cached_property
    def steps(self) -> Tensor:
        """The step of each event."""
        return locate(self.grid.edges, events_of(self.batch).times).clamp(0, self.grid.size - 1)

    @cached_property
    def log_ratio(self) -> Tensor:
        """The factor r is held at its value in the middle of each step."""
        middles = (self.grid.edges[:, 1:] + self.grid.edges[:, :-1]) / 2
        if self.stream.branching is None:
            return torch.zeros_like(middles)
        own = self.stream.branching.cells(self.batch.grid)
        return pick(self.stream.branching.log_factor(own), locate(own.edges, middles).clamp_max(own.size - 1))

    @cached_property
    def direct_masses(self) -> Tensor:
        offspring = sum(children_solver(kernel, self.grid).offspring(events) for kernel, events in self._sources)
        return total_masses(self._terms, self.grid) + offspring * self.log_ratio.exp()

    def intensity_and_masses(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """At each event and over each step, from the filter's prediction of each step's events."""
        at_events = grid_through(events_of(self.batch).times, self.batch.grid)
        excited = sum(
            children_solver(kernel, at_events).excitation(events)[:, 1:-1] for kernel, events in self._sources
        )
        direct = total_rate(self._terms, at_events)[:, 1:-1] + excited * pick(self.log_ratio, self.steps).exp()
        hidden = (predicted - self.direct_masses).clamp_min(0)
        return direct + pick(hidden / self.grid.widths, self.steps), self.direct_masses + hidden

    @cached_property
    def _terms(self) -> list[Term]:
        return anywhere(self.stream.timed_terms(self.batch.grid), self.batch.grid)

    @cached_property
    def _sources(self) -> list[tuple[Kernel, Impulses]]:
        pairs = [(source, self.name) for source in self.parents if (source, self.name) in self.kernel.ratio_names]
        return [(self.kernel.entry(*pair), self.parents[pair[0]]) for pair in pairs]
