"""An exogenous function as solvers see it: a list of weighted sources, and their sums."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Smooth, Source, Waves
from torch_mbpp._core.tensors import refuse, take_rows


@dataclass(frozen=True)
class Term:
    """``weight`` ``(1 or series, 1)`` times a source.

    Attributes:
        after_start: Marks the paper's ν·⟦t > 0⟧, for HIP.
        inherited: Its events are offspring of a past before time 0, and so not outside events.
        is_formula: Its counts or steps were computed rather than observed, so they could be negative.
        is_known: Its events were seen as immigrants, so no factor on the background applies.
        in_counts: Whether its events belong to the counts, where that does not follow from their being offspring.
            An inherited term that does not holds no events, and only changes how many offspring others have.
    """

    weight: Tensor
    source: Source
    after_start: bool = False
    inherited: bool = False
    is_formula: bool = False
    is_known: bool = False
    in_counts: bool | None = None

    def is_scored(self, endogenous: bool) -> bool:
        """Whether its own events belong to the counts; with ``endogenous``, immigrants do not."""
        return self.inherited or not endogenous if self.in_counts is None else self.in_counts

    @property
    def is_plain(self) -> bool:
        """Outside events, which belong to the counts unless those are offspring alone."""
        return not self.inherited and self.in_counts is None

    @property
    def may_be_negative(self) -> bool:
        return self.is_formula or isinstance(self.source, Smooth | Waves)

    def scaled(self, factor: Tensor) -> "Term":
        return replace(self, weight=self.weight * factor)

    def take(self, rows: Tensor) -> "Term":
        return replace(self, weight=take_rows(self.weight, rows), source=self.source.take(rows))

    def to(self, device: torch.device, dtype: torch.dtype) -> "Term":
        return replace(self, weight=self.weight.to(device, dtype), source=self.source.to(device, dtype))


def weighted_sum(terms: list[Term], parts: list[Tensor]) -> Tensor:
    total = terms[0].weight * parts[0]
    for term, part in zip(terms[1:], parts[1:], strict=True):
        total = torch.addcmul(total, term.weight, part)
    return total


def total_masses(terms: list[Term], grid: Grid) -> Tensor:
    """The expected number of outside events in each interval."""
    if not terms:
        return torch.zeros_like(grid.edges[:1, 1:])
    return weighted_sum(terms, [term.source.masses(grid) for term in terms])


def total_rate(terms: list[Term], grid: Grid) -> Tensor:
    """s at every edge, without its impulses."""
    return weighted_sum(terms, [term.source.rate_at_edges(grid) for term in terms])


def scored_masses(terms: list[Term], grid: Grid, endogenous: bool) -> Tensor | int:
    """The terms' own events that belong to the counts: all of them, or with ``endogenous`` those that are offspring."""
    scored = [term for term in terms if term.is_scored(endogenous)]
    return total_masses(scored, grid) if scored else 0


def scored_rate(terms: list[Term], grid: Grid, endogenous: bool) -> Tensor | int:
    scored = [term for term in terms if term.is_scored(endogenous)]
    return total_rate(scored, grid) if scored else 0


def merge_counts(terms: list[Term], grid: Grid) -> list[Term]:
    """Add up the terms that lie on the grid's own intervals, so that they are solved once."""
    aligned = [term for term in terms if term.is_plain and isinstance(term.source, Counts)]
    if len(aligned) < 2:
        return terms
    merged = Term(grid.edges.new_ones(1, 1), Counts(total_masses(aligned, grid)))
    return [merged, *(term for term in terms if not (term.is_plain and isinstance(term.source, Counts)))]


def anywhere(terms: list[Term], window: Grid) -> list[Term]:
    """The terms of ``window``, in forms that hold on any other grid."""
    return [replace(t, source=t.source.as_steps(window)) if isinstance(t.source, Counts) else t for t in terms]


def refuse_negative(terms: list[Term], grid: Grid) -> None:
    """Observed sources are checked when they are given; a formula can be checked only where it is used."""
    if any(term.may_be_negative for term in terms):
        masses = total_masses(terms, grid)
        bad = ~(masses >= -1e-6 * masses.abs().amax(1, keepdim=True))
        refuse(bad, masses, "The outside events expected in an interval must be 0 or more", "Keep s(t) above 0.")


def first_burst(terms: list[Term], grid: Grid) -> Tensor:
    """The outside events that an impulse puts at time 0, ``(1 or series, 1)``."""
    bursts = (t.weight * t.source.sizes for t in terms if isinstance(t.source, Impulses) and t.source.at_origin)
    return sum(bursts, torch.zeros_like(grid.end))
