"""The product of two sources, again in the forms that solvers know."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Smooth, Source, Steps, Waves
from torch_mbpp.errors import InputError

# Steps times a smooth rate have no exact form. Each step is cut up, and each piece gets its exact mass.
_PIECES, _FEWEST_PIECES = 32, 1024
_ORDER = (Impulses, Counts, Steps, Waves, Smooth)


def multiply(first: Source, second: Source, grid: Grid) -> list[Source]:
    """Sources that add up to the product of two rates. An impulse is scaled by the other's rate at its time."""
    for steady, other in ((first, second), (second, first)):
        if isinstance(steady, Counts) and steady.is_unit_rate:
            return [other]
    first, second = sorted((first, second), key=lambda source: _ORDER.index(type(source)))
    if isinstance(first, Counts) and isinstance(second, Counts):
        return [Counts(first.counts * second.as_steps(grid).rates)]
    first, second = (part.as_steps(grid) if isinstance(part, Counts) else part for part in (first, second))
    if isinstance(second, Impulses):
        raise InputError("Both factors of a product hold impulses, which cannot be multiplied. Make one a rate.")
    match first, second:
        case Impulses(), _:
            return [replace(first, sizes=first.sizes * second.rate(first.times))]
        case Steps(), Steps():
            edges = merged_edges([first, second], grid)
            return [Steps(edges, first.rate(edges[:, 1:]) * second.rate(edges[:, 1:]) * edges.diff(), None)]
        case Steps(), _:
            cells = Grid(cut_up(first.edges, max(_PIECES, _FEWEST_PIECES // first.counts.shape[1])), 0, False, None)
            return [Steps(cells.edges, first.rate(cells.edges[:, 1:]) * second.masses(cells), None)]
        case Waves(), Waves():
            mirrored = Waves(second.coefficient.conj(), second.exponent.conj())
            return [
                Waves(first.coefficient * w.coefficient / 2, first.exponent + w.exponent) for w in (second, mirrored)
            ]
    assert not isinstance(first, Impulses | Steps) and not isinstance(second, Steps)
    return [_smooth_product(first, second, grid.edges.dtype)]


def merged_edges(parts: list[Steps], grid: Grid) -> Tensor:
    """The edges of all of them, from time 0 to the grid's end."""
    rows = max(len(grid.edges), *(len(part.edges) for part in parts))
    cuts = [edges.expand(rows, -1) for edges in (grid.edges[:, [0, -1]], *(part.edges for part in parts))]
    return torch.minimum(torch.cat(cuts, dim=1), grid.edges[:, -1:]).sort().values


def cut_up(edges: Tensor, pieces: int) -> Tensor:
    """Each interval in so many equal pieces."""
    shares = torch.arange(pieces, dtype=edges.dtype, device=edges.device) / pieces
    return torch.cat([(edges[:, :-1, None] + edges.diff()[..., None] * shares).flatten(1), edges[:, -1:]], dim=1)


def _smooth_product(first: Waves | Smooth, second: Waves | Smooth, dtype: torch.dtype) -> Smooth:
    def for_rows(rows: Tensor) -> Smooth:
        return _smooth_product(first.take(rows), second.take(rows), dtype)

    rough = [part.breaks for part in (first, second) if isinstance(part, Smooth) and part.breaks is not None]
    breaks = tuple(one for part in rough for one in part) if rough else None
    return Smooth(lambda times: first.rate(times) * second.rate(times), for_rows, dtype, breaks)
