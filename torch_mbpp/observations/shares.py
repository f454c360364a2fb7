"""Reports that hold only a share of the events."""

from dataclasses import replace
from numbers import Real

import torch
from torch.nn.functional import pad

from torch_mbpp.data import Batch
from torch_mbpp.data.versions import COMPLETENESS
from torch_mbpp.errors import InputError
from torch_mbpp.modulation.column import Column
from torch_mbpp.observations.reporting import Reading, Reporting


class Thinning(Reporting):
    """Each event is reported with a known chance, ``rate``. The others have offspring all the same."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) <= 1:
            raise InputError(f"A reporting rate must be a number above 0 and at most 1, but got {rate!r}.")
        self.rate: float = float(rate)

    def read(self, reading: Reading, batch: Batch) -> Reading:
        return replace(reading, weights=reading.weights * self.rate, linear=reading.linear * self.rate + 1 - self.rate)


class Incomplete(Reporting):
    """The latest counts are still to be revised, by as much as a table read with ``as_of`` shows of earlier ones.

    Where there is no count, as in a forecast, it is the final one that is predicted.
    """

    def __init__(self) -> None:
        super().__init__()
        self.share, self.linear, self.square = (Column(name) for name in COMPLETENESS)

    def read(self, reading: Reading, batch: Batch) -> Reading:
        seen = pad(batch.mask, (batch.grid.lead, 0))
        share = torch.where(seen, self.share.on_grid(batch.grid), 1)
        return replace(
            reading,
            weights=reading.weights * share[..., None],
            linear=reading.linear * share + self.linear.on_grid(batch.grid) * seen,
            square=reading.square + self.square.on_grid(batch.grid) * seen,
        )
