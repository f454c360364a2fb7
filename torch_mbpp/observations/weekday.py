"""More reports on some days of the week, and fewer on others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.errors import InputError
from torch_mbpp.observations.reporting import Reading, Reporting
from torch_mbpp.observations.week import DAYS, POSITIONS, days_covered
from torch_mbpp.parameters import Amplitude
from torch_mbpp.parameters.module import Bounds

_FACTOR = Amplitude(typical=(0.9, 1.1))
_USUAL_REST = 2
_SERIES_LOOKED_AT = 1000


class Weekday(Reporting):
    """A factor on each weekday's reports. The seven average 1, and a day without reports has 0.

    Six are parameters, named ``monday``, ``tuesday`` and so on. The seventh is what they leave of 7.

    Args:
        numbered: Name them ``day_1`` to ``day_7``, by position from each series' first interval. Otherwise a series
            without dates is taken to start on a Monday.
        rest: The day that is no parameter, from 0 for Monday. It should be one with reports.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> factors = Weekday().set(sunday=0.5).factors()
        >>> round(factors["wednesday"].item(), 6)
        1.5
    """

    def __init__(
        self,
        numbered: bool = False,
        rest: int = _USUAL_REST,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        if rest not in range(7):
            raise InputError(f"rest must be a day from 0 (Monday) to 6, but got {rest!r}.")
        self.numbered, self.rest = numbered, rest
        for name in self.days[:rest] + self.days[rest + 1 :]:
            self.declare(name, _FACTOR, 1.0)
        self._constrain(frozen, bounds)

    @classmethod
    def suited_to(cls, panel: Panel) -> Self:
        """Numbered if the panel has no dates, and with the rest on a day that has reports."""
        batch = panel.batch(range(min(len(panel), _SERIES_LOOKED_AT)))
        totals = (batch.counts[..., None] * days_covered(batch)[:, batch.grid.lead :]).sum(1)
        shares = (totals / totals.sum(1, keepdim=True)).nanmean(0)
        return cls(batch.calendar is None, int(shares.argmax()) if shares[_USUAL_REST] < 0.5 / 7 else _USUAL_REST)

    @property
    def days(self) -> tuple[str, ...]:
        """The seven names, in order."""
        return POSITIONS if self.numbered else DAYS

    def factors(self) -> dict[str, Tensor]:
        """All seven by name, each a scalar or ``(series,)``."""
        values = list(torch.broadcast_tensors(*self.values().values()))
        total = torch.stack(values).sum(0)
        values.insert(self.rest, (7 - total).clamp_min(0))
        return {name: value * 7 / total.clamp_min(7) for name, value in zip(self.days, values, strict=True)}

    def read(self, reading: Reading, batch: Batch) -> Reading:
        factors = torch.stack(list(self.factors().values()), dim=-1).reshape(-1, 7, 1)
        return replace(reading, weights=reading.weights * (days_covered(batch) @ factors))
