"""The intervals that a model is evaluated on."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_mbpp._core.checks import has_values, kept
from torch_mbpp._core.tensors import take_rows
from torch_mbpp._core.transformed import every_copy, is_differentiated

_LONGEST_LEAD = 100_000
# A lead that does not continue the first width makes a grid uneven, where solvers may take quadratic time.
_LONGEST_UNEVEN_LEAD = 128


def even_rows(edges: Tensor) -> Tensor:
    """Whether each row is equal steps from 0."""
    count = edges.shape[1] - 1
    step = edges[:, -1:] / count
    steps = torch.arange(count + 1, dtype=edges.dtype, device=edges.device)
    slack = 8 * torch.finfo(edges.dtype).eps * edges[:, -1:]
    return (((edges - step * steps).abs() <= slack) & (step > 0)).all(1)


def even_spacing(edges: Tensor) -> tuple[bool, float | None]:
    """Whether all rows are even, and their step if it is the same."""
    even, step = bool(even_rows(edges).all()), edges[:, -1] / (edges.shape[1] - 1)
    return even, float(step[0]) if even and bool((step == step[0]).all()) else None


@dataclass(frozen=True)
class Grid:
    """Intervals from time 0, with the facts about them that solvers branch on held on the host.

    Attributes:
        edges: ``(1 or series, intervals + 1)``, starting at 0.
        lead: How many intervals were put in front of the caller's to reach back to 0. In a row that needs fewer,
            the first have no width.
        even: Whether every row has intervals of one width.
        spacing: That width, if all rows share it.
        live: ``(series, intervals)``, false on padding; ``None`` without padding.
    """

    edges: Tensor
    lead: int
    even: bool
    spacing: float | None
    live: Tensor | None = None

    @classmethod
    def of(cls, edges: Tensor, lengths: Tensor | None = None) -> "Grid":
        """From checked edges ``(1 or series, intervals + 1)`` and each series' number of intervals."""
        if lengths is None and not has_values(edges):
            return UnreadGrid(torch.nn.functional.pad(edges, (1, 0)), 1, False, None)
        if len(edges) > 1 and not is_differentiated(edges) and bool(every_copy(edges == edges[:1]).all()):
            edges = edges[:1]
        own = _lead_intervals(edges.detach())
        lead = int(every_copy(own).max())
        if lead:
            steps = torch.arange(-lead, 0, dtype=edges.dtype, device=edges.device)
            fractions = (steps + own).clamp_min(0) / own.clamp_min(1)
            edges = torch.cat([edges[:, :1] * fractions, edges], dim=1)
        live = None
        if lengths is not None and bool((lengths + lead < edges.shape[1] - 1).any()):
            live = torch.arange(edges.shape[1] - 1, device=edges.device) < lengths[:, None] + lead
        return cls(edges, lead, *even_spacing(every_copy(edges).flatten(0, 1)), live)

    @property
    def size(self) -> int:
        return self.edges.shape[1] - 1

    @property
    @kept
    def widths(self) -> Tensor:
        """``(1 or series, intervals)``, or one column if they are even."""
        return self.edges[:, -1:] / self.size if self.even else self.edges.diff()

    @property
    @kept
    def end(self) -> Tensor:
        """Where each series ends, padding left out: ``(1 or series, 1)``."""
        if self.live is None:
            return self.edges[:, -1:]
        return self.edges.expand(len(self.live), -1).gather(1, self.live.sum(1, keepdim=True).clamp_min(1))

    def without_padding(self, values: Tensor) -> Tensor:
        """Zero on padding, where an explosive series could overflow and spoil its own gradients."""
        return values if self.live is None else torch.where(self.live, values, 0)

    def split(self, parts: int) -> "Grid":
        """With each interval cut into equal parts."""
        steps = torch.arange(parts, dtype=self.edges.dtype, device=self.edges.device) / parts
        inner = (self.edges[:, :-1, None] + self.edges.diff()[..., None] * steps).flatten(1)
        live = None if self.live is None else self.live.repeat_interleave(parts, dim=1)
        return Grid(torch.cat([inner, self.edges[:, -1:]], dim=1), 0, self.even, None, live)

    def take(self, rows: Tensor) -> Self:
        live = None if self.live is None else take_rows(self.live, rows)
        return replace(self, edges=take_rows(self.edges, rows), live=live)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        live = None if self.live is None else self.live.to(device)
        return replace(self, edges=self.edges.to(device, dtype), live=live)


class UnreadGrid(Grid):
    """Of edges that hold no values, as under tracing. One interval leads, with no width if they start at 0."""


def _lead_intervals(edges: Tensor) -> Tensor:
    """How many intervals cover the time before each row's first edge: as wide as its first, where that is possible."""
    first = edges[:, :1]
    ratio = first / edges[:, :2].diff()
    count = torch.where(ratio <= _LONGEST_LEAD, ratio.round().clamp_min(1), 1)
    count = torch.where((ratio - count).abs() < 1e-3, count, count.clamp_max(_LONGEST_UNEVEN_LEAD))
    return torch.where(first > 0, count, 0)
