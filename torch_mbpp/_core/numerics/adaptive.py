"""Integrals of a function about which nothing is known: it may jump, or have narrow peaks.

A mesh is refined where two rules disagree. The number of rounds and of panels split in each is fixed, so that nothing
is read from the device and no shape depends on a value. What error is left is found by :func:`warn_if_in_doubt`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.checks import checking_values
from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp._core.tensors import constant, running_total
from torch_mbpp.errors import AccuracyWarning, InputError, warn

#: Maps points ``(1 or series, points)`` to values, with a row for each series if it differs between them.
Integrand = Callable[[Tensor], Tensor]

ORDER = 6
_ROUNDS, _SPLIT_AT_ONCE, _PARTS = 7, 4, 8
_TOLERANCE = 1e-5
# A check costs about as much as this many series do.
_CHECK_BUDGET, _GREATEST_EFFORT = 256, 16


def _comparison() -> tuple[list[float], list[float]]:
    """Nodes, and the weights of Gauss's rule less Lobatto's. The latter reaches the ends, so no jump hides there."""
    legendre = np.polynomial.Legendre.basis(ORDER)
    gauss, weights = np.polynomial.legendre.leggauss(ORDER)
    lobatto = np.concatenate([[-1], legendre.deriv().roots(), [1]])
    rival = 2 / (ORDER * (ORDER + 1) * legendre(lobatto) ** 2)
    nodes = ((np.concatenate([gauss, lobatto]) + 1) / 2).clip(1e-9, 1 - 1e-9)
    return nodes.tolist(), (np.concatenate([weights, -rival]) / 2).tolist()


_NODES, _DIFFERENCE = _comparison()


@dataclass(frozen=True)
class Mesh:
    """Sorted ``edges`` ``(1 or series, points)`` between which a function is smooth, and the ``error`` that is left."""

    edges: Tensor
    error: Tensor

    @classmethod
    def refined(cls, function: Integrand, edges: Tensor, breaks: Iterable[Tensor] = (), effort: int = 1) -> "Mesh":
        """From first ``edges``, and points at which it is known to break. Only the breaks pass on a gradient."""
        first, known = edges.detach(), [torch.clamp(one.to(edges), edges[:, :1], edges[:, -1:]) for one in breaks]
        with torch.no_grad():
            start, found = side_by_side([first, *known]).sort().values.detach(), []
            starts, widths = start[:, :-1], start.diff()
            errors = _errors(function, starts, widths)
            starts, widths = starts.expand_as(errors), widths.expand_as(errors)
            shares = torch.arange(_PARTS, dtype=edges.dtype, device=edges.device) / _PARTS
            for _ in range(_ROUNDS):
                worst = errors.topk(min(_SPLIT_AT_ONCE * effort, errors.shape[1])).indices
                width = widths.gather(1, worst)[..., None]
                parts = starts.gather(1, worst)[..., None] + width * shares
                found.append(parts[..., 1:].flatten(1))
                new = parts.flatten(1), (width / _PARTS).expand_as(parts).flatten(1)
                errors = torch.cat([errors.scatter(1, worst, -1.0), _errors(function, *new)], dim=1)
                starts, widths = torch.cat([starts, new[0]], dim=1), torch.cat([widths, new[1]], dim=1)
        merged = side_by_side([first, *found, *known]).sort(stable=True).values
        return cls(merged, errors.clamp_min(0).sum(1, keepdim=True))


@dataclass(frozen=True)
class Pieces:
    """The cells between ``edges``, cut further at ``cuts``."""

    edges: Tensor
    cuts: Tensor

    def moments(self, function: Integrand, degree: int = 0, order: int = ORDER) -> list[Tensor]:
        """The integral over each cell, weighted by each power up to ``degree`` of the position in it, from 0 to 1."""
        points, cell = self._sorted()
        times, masses = weighted_nodes(function, points[:, :-1], points.diff(), order)
        parts = [masses.sum(2)]
        if degree:
            edges = self.edges.expand(len(cell), -1)
            start, width = (side.gather(1, cell)[..., None] for side in (edges[:, :-1], edges.diff()))
            position = (times - start) / torch.where(width > 0, width, 1)
            parts += [(masses * position**power).sum(2) for power in range(1, degree + 1)]
        empty = masses.new_zeros(len(masses), self.edges.shape[1] - 1)
        return [empty.scatter_add(1, cell.expand_as(part), part) for part in parts]

    def _sorted(self) -> tuple[Tensor, Tensor]:
        # A cut on the last edge goes before it, so that it keeps its gradient and belongs to a cell.
        count, first, last = self.edges.shape[1] - 1, self.edges[:, :1], self.edges[:, -1:]
        cuts = torch.where(self.cuts < first, first, torch.where(self.cuts > last, last, self.cuts))
        points, origin = side_by_side([self.edges[:, :-1], cuts, last]).sort(stable=True)
        return points, (origin[:, :-1] < count).cumsum(1) - 1


def integral_to(function: Integrand, mesh: Tensor, t: Tensor) -> Tensor:
    """From the mesh's first edge to each of ``t``, which lie above it."""
    totals = running_total(weighted_nodes(function, mesh[:, :-1], mesh.diff())[1].sum(2))
    rows = max(len(totals), len(t))
    mesh, totals, t = (part.expand(rows, -1) for part in (mesh, totals, t))
    below = (torch.searchsorted(mesh.detach().contiguous(), t.detach().contiguous()) - 1).clamp_min(0)
    start = mesh.gather(1, below)
    return totals.gather(1, below) + weighted_nodes(function, start, t - start)[1].sum(2)


def weighted_nodes(function: Integrand, starts: Tensor, widths: Tensor, order: int = ORDER) -> tuple[Tensor, Tensor]:
    """Gauss's nodes on each panel, and what each adds to the integral: ``(1 or series, panels, order)``."""
    nodes, weights = gauss_rule(order, starts)
    times = starts[..., None] + widths[..., None] * nodes
    # A break that falls on an edge ends a panel of no width. Its gradient needs the value just before the break.
    times = times - 8 * torch.finfo(times.dtype).eps * times.detach().abs()
    return times, function(times.flatten(1)).unflatten(1, times.shape[1:]) * weights * widths[..., None]


def side_by_side(parts: list[Tensor]) -> Tensor:
    rows = max(len(part) for part in parts)
    return torch.cat([part.expand(rows, -1) for part in parts], dim=1)


def as_breaks(points: Any, like: Tensor, owner: str) -> tuple[Tensor, ...]:
    """What a ``_breaks`` hook returned, each as ``(1 or series, points)``."""
    try:
        listed = [points] if isinstance(points, Tensor) else list(points)
        return tuple(torch.atleast_2d(one if isinstance(one, Tensor) else constant(one, like)) for one in listed)
    except (TypeError, ValueError):
        raise InputError(f"{owner}._breaks must return a list of numbers or parameters, not {points!r}.") from None


def warn_if_in_doubt(values: Tensor, again: Callable[[int], tuple[Tensor, Tensor]], what: str) -> None:
    """Compare ``values`` ``(1 or series, points)`` with ``again(effort)``, which gives them anew and their error."""
    if not checking_values(values) or not values.numel():
        return
    with torch.no_grad():
        better, error = again(max(2, min(_GREATEST_EFFORT, _CHECK_BUDGET // len(values))))
        doubt = ((better - values).abs() + error).amax(1) / better.abs().amax(1)
    if (bad := doubt > max(_TOLERANCE, 1000 * torch.finfo(values.dtype).eps)).any():
        warn(
            f"{what} may be off by {doubt[bad].max():.1g} of its size, in {int(bad.sum())} series. If the function "
            "jumps or has narrow peaks, list their places in _breaks, or in Function(..., breaks=). "
            "A kernel must also fall faster than 1/t.",
            AccuracyWarning,
        )


def _errors(function: Integrand, starts: Tensor, widths: Tensor) -> Tensor:
    times = starts[..., None] + widths[..., None] * constant(_NODES, starts)
    values = function(times.flatten(1)).detach().unflatten(1, times.shape[1:])
    return (values @ constant(_DIFFERENCE, values) * widths).abs().nan_to_num(0.0)
