"""What the MBPP and the Hawkes process share."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Term
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel
from torch_mbpp.parameters import Parametrised

#: Pairs of events held at once, where each event must meet every earlier one.
PAIRS_AT_ONCE = 500_000


class Process(Parametrised):
    """A point process made of a kernel and an exogenous function."""

    # Subclasses hold them as submodules or as properties.
    kernel: Kernel
    exogenous: Exogenous

    @property
    def branching_ratio(self) -> Tensor:
        """The expected number of an event's direct offspring: a scalar or ``(series,)``."""
        return self.kernel.branching_ratio

    @property
    def cluster_size(self) -> Tensor:
        """The total response to one outside event, itself included: 1/(1 − n), and infinite from n = 1 up."""
        ratio = self.branching_ratio
        return torch.where(ratio < 1, 1 / (1 - torch.where(ratio < 1, ratio, 0)), torch.inf)

    @property
    def _is_discrete(self) -> bool:
        return False

    def _terms(self, grid: Grid) -> list[Term]:
        return self.exogenous._terms(grid)

    def _kernel_mass(self, grid: Grid) -> Tensor:
        return self.kernel._integral_at(grid.end)

    def _at_level(self, level: int | None) -> Self:
        raise NotImplementedError

    def _needed_levels(self, grid: Grid) -> Tensor | None:
        raise NotImplementedError

    def _terms_anywhere(self, window: Grid) -> list[Term]:
        """The terms on ``window``, in forms that hold on any other grid."""
        return [
            replace(term, source=term.source.as_steps(window)) if isinstance(term.source, Counts) else term
            for term in self._terms(window)
        ]

    def _event_blocks(self, events: Impulses, window: Grid) -> list[slice]:
        """Runs of events whose intensities are worked out together."""
        raise NotImplementedError

    def _intensity_at_events(self, events: Impulses, block: slice, window: Grid, endogenous: bool) -> Tensor:
        """At the sorted ``events`` in ``block``, which are padded with their window's end."""
        raise NotImplementedError

    def _expected_events(self, events: Any, grid: Grid, endogenous: bool) -> Tensor:
        """The compensator's increase over each interval of ``grid``."""
        raise NotImplementedError


def blocks_of(events: Impulses, partners: int) -> list[slice]:
    rows, count = events.times.shape
    size = max(1, PAIRS_AT_ONCE // (rows * partners))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def grid_through(times: Tensor, window: Grid) -> Grid:
    """A grid whose inner edges are ``times``."""
    rows = max(len(times), len(window.end))
    end = window.end.expand(rows, 1)
    return Grid(torch.cat([torch.zeros_like(end), times.expand(rows, -1), end], dim=1), 0, False, None)
