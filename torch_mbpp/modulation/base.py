"""A factor on the branching ratio or the background that changes from interval to interval."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.errors import InputError
from torch_mbpp.parameters import Parametrised


class Modulation(Parametrised):
    """Base class of modulations. A subclass declares ``domains`` and writes ``_log_factor(t, ...)``.

    The hook receives each interval's middle, ``(1 or series, intervals)``, and each parameter by name. ``a * b``
    applies both.
    """

    def log_factor(self, grid: Grid, counts: Tensor | None = None) -> Tensor:
        """The factor's logarithm in each interval, ``(1 or series, intervals)``.

        ``counts`` are the series' own events in each interval, for a factor that depends on the earlier ones.
        """
        middles = (grid.edges[:, :-1] + grid.edges[:, 1:]) / 2
        return self._log_factor(middles, **self._columns()) * torch.ones_like(middles)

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

    def log_factor(self, grid: Grid, counts: Tensor | None = None) -> Tensor:
        parts: Mapping[str, Any] = self._modules
        return reduce(torch.add, (part.log_factor(grid, counts) for part in parts.values()))
