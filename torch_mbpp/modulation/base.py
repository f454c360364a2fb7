"""A factor on the branching ratio or the background that changes from interval to interval."""

import math
from functools import reduce
from typing import Any, cast

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import side_by_side
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.modulation.column import Column
from torch_mbpp.parameters import Parametrised

# Without intervals, a function of time is held in so many steps over the window.
_STEPS = 1024
_MOST_STEPS = 1_000_000


class Modulation(Parametrised):
    """Base class of modulations. A subclass declares ``domains`` and writes ``_log_factor(t, ...)``.

    The hook receives each interval's middle, ``(1 or series, intervals)``, and each parameter by name. ``a * b``
    applies both.
    """

    def log_factor(self, grid: Grid) -> Tensor:
        """The factor's logarithm in each interval, ``(1 or series, intervals)``."""
        middles = (grid.edges[:, :-1] + grid.edges[:, 1:]) / 2
        return self._log_factor(middles, **self._columns()) * torch.ones_like(middles)

    def fall_per_event(self, grid: Grid) -> Tensor | None:
        """How far each earlier event of the series lowers that logarithm; ``None`` if events do not."""
        return None

    def jumps(self, window: Grid) -> list[Tensor]:
        """Times ``(1 or series, any)`` between which the factor is held constant, where there are no intervals."""
        columns = [part.jumps() for part in self.parametrised_parts() if isinstance(part, Column)]
        return columns or [window.end * torch.linspace(0, 1, _STEPS + 1, dtype=self.dtype, device=self.device)]

    def cells(self, window: Grid) -> Grid:
        """From one of the :meth:`jumps` to the next. They may reach past the window, so that its end moves none."""
        edges = side_by_side([window.edges[:1, :1], *self.jumps(window)]).sort().values
        return Grid(side_by_side([edges, edges[:, -1:].maximum(window.end)]), 0, False, None)

    def prepare(self, panel: Panel) -> None:
        """Before a fit: check the data, and take from them what was left open."""

    def usual_size(self, name: str, grid: Grid, counts: Tensor) -> Tensor:
        """The unit ``(1 or series,)`` that the fitter searches a parameter in, given the series' counts."""
        return counts.new_ones(1)

    def __mul__(self, other: "Modulation") -> "Modulations":
        return Modulations(self, other) if isinstance(other, Modulation) else NotImplemented

    def _log_factor(self, *args: Any, **kwargs: Any) -> Tensor:
        arguments = ", ".join(self.domains)
        raise NotImplementedError(f"{type(self).__name__} must define _log_factor(self, t, {arguments}).")


class Modulations(Modulation):
    """The product of modulations, also written ``a * b``."""

    def __init__(self, *parts: Modulation) -> None:
        super().__init__()
        if not parts or not all(isinstance(part, Modulation) for part in parts):
            raise InputError(f"Modulations needs at least one modulation and nothing else, but got {parts!r}.")
        for index, part in enumerate(parts):
            self.add_module(f"part_{index}", part)

    def log_factor(self, grid: Grid) -> Tensor:
        return reduce(torch.add, (part.log_factor(grid) for part in self._parts()))

    def fall_per_event(self, grid: Grid) -> Tensor | None:
        falls = [fall for part in self._parts() if (fall := part.fall_per_event(grid)) is not None]
        return reduce(torch.add, falls) if falls else None

    def jumps(self, window: Grid) -> list[Tensor]:
        return [times for part in self._parts() for times in part.jumps(window)]

    def _parts(self) -> list[Modulation]:
        return cast(list[Modulation], list(self._modules.values()))


def cut_at(window: Grid, times: list[Tensor]) -> Grid:
    """Cells may have no width."""
    last = window.edges[:, -1:]
    edges = side_by_side([window.edges, *(torch.minimum(part, last) for part in times)]).sort().values
    return Grid(edges, 0, False, None)


def steps_of(width: float, window: Grid) -> Tensor:
    """The multiples of ``width`` that cover the window."""
    count = math.ceil(window.edges.max().item() / width)
    if count > _MOST_STEPS:
        raise InputError(f"A factor would take {count:,} steps of {width:g}. Use a longer period or unit of time.")
    return width * torch.arange(count + 1, dtype=window.edges.dtype, device=window.edges.device)[None]
