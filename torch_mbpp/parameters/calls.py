"""Checking the times of a public call, and giving its result the caller's shape."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import pick
from torch_mbpp._core.tensors import as_rows, as_tensor, check_edges, check_times, common_rows
from torch_mbpp._core.transformed import is_differentiated
from torch_mbpp.errors import InputError
from torch_mbpp.parameters.module import Parametrised, series_sizes


def on_intervals(module: Parametrised, edges: Any, function: Callable[[Grid], Tensor]) -> Tensor:
    """``function``'s value for each interval between ``edges``, which may be a grid."""
    if isinstance(edges, Grid):
        grid, given = edges, edges.edges.squeeze(0)
    else:
        given = as_tensor(edges, "edges")
        grid = grid_of(module, given)
    return _shaped(module, given, lambda: function(grid)[:, grid.lead :])


def grid_of(module: Parametrised, edges: Tensor) -> Grid:
    """Edges are read where they are, so that those from the host cost a device no wait."""
    rows = as_rows(edges.to(module.dtype), "edges")
    check_edges(rows, "edges", strict=False)
    return _grid(module, rows).to(module.device, module.dtype)


def _grid(module: Parametrised, edges: Tensor) -> Grid:
    """Solvers read only the last edge of an even grid, so derivatives by the others need it taken as uneven."""
    grid = Grid.of(edges)
    if grid.even and is_differentiated(edges) and not getattr(module, "is_discrete", False):
        return replace(grid, even=False, spacing=None)
    return grid


def at_times(module: Parametrised, times: Any, function: Callable[[Grid], Tensor], **sizes: int) -> Tensor:
    """``function``'s value at each of ``times``, in any order. It gives one for each edge of a grid.

    ``sizes`` names any further inputs that have a row per series.
    """
    given = as_tensor(times, "times").to(module.device, module.dtype)
    rows = as_rows(torch.atleast_1d(given), "times")
    if rows.shape[1] == 0:
        raise InputError("times is empty. Give at least one time.")
    check_times(rows, "times")
    ordered, order = rows.sort(stable=True)
    grid = _grid(module, ordered if rows.shape[1] > 1 else torch.nn.functional.pad(ordered, (1, 0)))
    values = _shaped(module, given, lambda: pick(function(grid)[:, -rows.shape[1] :], order.argsort()), **sizes)
    return values if given.ndim else values[..., 0]


def _shaped(module: Parametrised, times: Tensor, compute: Callable[[], Tensor], **others: int) -> Tensor:
    """The result has a series dimension exactly when something that went into it has one."""
    sizes = series_sizes(module) | others | ({"the times": len(times)} if times.ndim == 2 else {})
    rows = common_rows(**sizes)
    values = compute()
    return values.expand(rows, -1) if sizes else values[0]
