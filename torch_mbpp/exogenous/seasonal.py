"""A background that repeats, such as one level for each day of the week."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Steps
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous
from torch_mbpp.parameters import Amplitude, Bounds


class Seasonal(Exogenous):
    """A rate for each equal part of a period. The parameters are ``season_1``, ...; the first starts at time 0.

    Args:
        period: The length of a cycle, such as 7 for daily counts.
        rates: The rate in each season. By default there is one season per unit of time, each at rate 1.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> Seasonal(period=2, rates=[5.0, 1.0]).counts([0, 1, 2, 3.5]).round(decimals=9).tolist()
        [5.0, 1.0, 5.5]
    """

    def __init__(
        self,
        period: float = 7,
        rates: Sequence[Any] | None = None,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        if not 0 < period < math.inf:
            raise InputError(f"period must be above 0, but got {period}.")
        if rates is None and period != int(period):
            raise InputError(f"A period of {period} is no whole number of time units. Give rates, one per season.")
        rates = [1.0] * int(period) if rates is None else list(rates)
        if not rates:
            raise InputError("rates is empty. Give one for each season.")
        self.period, self.seasons = float(period), len(rates)
        for index, rate in enumerate(rates):
            self.declare(f"season_{index + 1}", Amplitude(), rate)
        self._constrain(frozen, bounds)

    def source_terms(self, grid: Grid) -> list[Term]:
        width = self.period / self.seasons
        intervals = round(width / grid.spacing) if grid.spacing else 0
        rates = enumerate(self._columns().values())
        if grid.spacing and math.isclose(intervals * grid.spacing, width, rel_tol=1e-12):
            season = torch.arange(grid.size, device=self.device) // intervals % self.seasons
            return [Term(rate, Counts(grid.widths * (season == index))) for index, rate in rates]
        # Seasons that cut across intervals need the last time on the host.
        steps = torch.arange(math.ceil(grid.edges.max().item() / width) + 2, device=self.device)[None]
        edges, season = steps.to(self.dtype) * width, steps[:, :-1] % self.seasons
        return [Term(rate, Steps(edges, edges.diff() * (season == index), None)) for index, rate in rates]
