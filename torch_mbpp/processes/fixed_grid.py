"""A model whose every decision on the host has been taken, so that it can be traced."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_mbpp._core.checks import set_validate_args
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.tensors import as_tensor
from torch_mbpp.errors import InputError
from torch_mbpp.parameters.calls import grid_of
from torch_mbpp.processes.mbpp import MBPP


class FixedGrid(nn.Module):
    """An MBPP on given intervals and at one resolution, for ``torch.compile`` and ``torch.export``.

    It shares the model's parameters. The resolution is the one that meets the method's tolerance at their present
    values, and **the error is no longer controlled as they move**: call :meth:`refine` when they have.

    Args:
        model: Any MBPP.
        edges: ``(intervals + 1,)`` or ``(series, intervals + 1)``.
        given: Typical ``drivers``, ``parameters`` and ``rows``, to choose the resolution with. They are not kept.

    Example:
        >>> import torch_mbpp as mb
        >>> model = mb.MBPP(mb.RayleighKernel(kappa=0.6, theta=2.0), mb.Constant(rate=2.0))
        >>> torch.allclose(FixedGrid(model, range(9))(), model(range(9)), rtol=1e-4)
        True
    """

    edges: Tensor

    def __init__(self, model: MBPP, edges: Any, **given: Any) -> None:
        super().__init__()
        if not isinstance(model, MBPP):
            raise InputError(f"model must be an MBPP, not {type(model).__name__}.")
        self.model = model
        times = as_tensor(edges, "edges").detach()
        with set_validate_args(True):
            self._grid = grid_of(model, times)
        self._rows = (len(times),) if times.ndim == 2 else ()
        self.register_buffer("edges", self._grid.edges.clone(), persistent=False)
        self.refine(**given)

    def forward(self, endogenous: bool = False, **given: Any) -> Tensor:
        """``model(edges, endogenous, **given)``."""
        counts = self.model.at_level(self._level).forward(self._present_grid(), endogenous, **given)
        # The grid keeps one row of edges that are the same for all series.
        return counts.expand(torch.broadcast_shapes(counts.shape, (*self._rows, 1)))

    @torch.no_grad()
    def refine(self, **given: Any) -> Self:
        """Choose the resolution anew. If it changes, a compiled module recompiles, and an exported one is outdated."""
        grid = self._present_grid()
        with set_validate_args(True):
            # The ordinary call checks the inputs, and warns if no resolution is fine enough.
            self.model(grid, **given)
        levels = self.model.given(**given).needed_levels(grid)
        self._level = None if levels is None else int(levels.max()) or None
        return self

    def _present_grid(self) -> Grid:
        return replace(self._grid, edges=self.edges)
