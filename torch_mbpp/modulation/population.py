"""A population's size, which scales the background, and its depletion, which lowers the branching ratio."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.data import Panel
from torch_mbpp.data.storage import POPULATION
from torch_mbpp.errors import InputError
from torch_mbpp.modulation.base import Modulation
from torch_mbpp.modulation.column import Column, known_values
from torch_mbpp.parameters import Amplitude, Bounds, Domain

_PER = 100_000.0


class _OfPopulation(Modulation):
    def __init__(self, name: str, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.name, self.column = name, Column(name)

    def prepare(self, panel: Panel) -> None:
        if (least := known_values(panel, self.name).min()) <= 0:
            raise InputError(f"A population must be above 0, but {self.name!r} holds {least:g}. Correct it.")

    def _people(self, grid: Grid) -> Tensor:
        # Padding holds 0, and so does a series that has no value and is not fitted.
        people = self.column.on_grid(grid)
        return torch.where(people > 0, people, 1)


class PopulationSize(_OfPopulation):
    """The factor population / ``per``, for the background. Its rates are then per so many people.

    Args:
        name: Among the panel's ``covariates``.
        per: The population at which the factor is 1.
    """

    def __init__(self, name: str = POPULATION, per: float = _PER) -> None:
        super().__init__(name)
        if not 0 < per < math.inf:
            raise InputError(f"per must be above 0, but got {per}.")
        self.per = per

    def log_factor(self, grid: Grid) -> Tensor:
        return (self._people(grid) / self.per).log()


class Depletion(_OfPopulation):
    """exp(−depletion · events so far / population), for the branching ratio.

    The events are the series' own, before the interval. Where they are not seen, the expected ones stand in.

    Args:
        depletion: The people that an event uses up: 1 if all cases are counted and all people are susceptible.
        name: Among the panel's ``covariates``.
        recent: Use the root of the last interval's events per unit of time and 100,000 people instead. That brakes each
            of many waves at its height, where a running total would never let the next one start. It is for counts.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {"depletion": Amplitude(typical=(0.0, 1.0))}

    def __init__(
        self,
        depletion: Any = 1.0,
        name: str = POPULATION,
        *,
        recent: bool = False,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(name, depletion=depletion, frozen=frozen, bounds=bounds)
        self.recent = recent

    def log_factor(self, grid: Grid) -> Tensor:
        """0: before any event, nobody is used up."""
        return torch.zeros_like(grid.edges[:, 1:])

    def fall_per_event(self, grid: Grid) -> Tensor:
        """If ``recent``, it is per root of the last interval's events."""
        if not self.recent:
            return self._columns()["depletion"] / self._people(grid)
        widths = grid.edges.diff()
        earlier = torch.cat([widths[:, :1], widths[:, :-1]], dim=1)
        return self._columns()["depletion"] * (_PER / self._people(grid) / earlier).sqrt()

    def usual_size(self, name: str, grid: Grid, counts: Tensor) -> Tensor:
        if self.recent:
            return (self._people(grid)[:, 0] * grid.widths[:, -1] / _PER / counts.amax(1).clamp_min(1)).sqrt()
        return self._people(grid)[:, 0] / counts.sum(1).clamp_min(1)


def has_recent_depletion(modulation: Modulation | None) -> bool:
    parts = modulation.parametrised_parts() if modulation else ()
    kinds = {part.recent for part in parts if isinstance(part, Depletion)}
    if len(kinds) > 1:
        raise InputError("A factor has a Depletion of recent events and one of all events. Keep one.")
    return any(kinds)


def refuse_recent_depletion(modulation: Modulation | None, what: str) -> None:
    if has_recent_depletion(modulation):
        raise InputError(f"Depletion by recent events is for fits to counts, not for {what}. Use the total.")
