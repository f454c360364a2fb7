"""How events become reports."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.parameters import Parametrised


@dataclass(frozen=True)
class Reading:
    """Each report's mean and noise, given the events. Sizes of 1 broadcast; intervals are those of the grid.

    Attributes:
        weights: ``(series, intervals, lags)``: the share of the events so many intervals back that a report holds.
        linear: ``(series, intervals)``: a report's own variance per unit of its mean. It has no offspring.
        square: The same per unit of its squared mean.
        event_square: The events' extra variance per unit of their squared mean. It has offspring.
    """

    weights: Tensor
    linear: Tensor
    square: Tensor
    event_square: Tensor

    @classmethod
    def exact(cls, like: Tensor) -> Self:
        """Every event is reported in its own interval."""
        return cls(like.new_ones(1, 1, 1), *like.new_zeros(3, 1, 1))


class Reporting(Parametrised):
    """Base class of the stages between events and reports. ``a * b`` is ``a`` and then ``b``."""

    def read(self, reading: Reading, batch: Batch) -> Reading:
        """``reading`` after this stage too."""
        raise NotImplementedError(f"{type(self).__name__} must define read(self, reading, batch).")

    def __mul__(self, other: "Reporting") -> "Stages":
        return Stages(self, other) if isinstance(other, Reporting) else NotImplemented


class Stages(Reporting):
    """Stages of reporting in their order, also written ``a * b``."""

    def __init__(self, *parts: Reporting) -> None:
        super().__init__()
        if not parts or not all(isinstance(part, Reporting) for part in parts):
            raise InputError(f"Stages needs at least one stage of reporting and nothing else, but got {parts!r}.")
        for index, part in enumerate(parts):
            self.add_module(f"part_{index}", part)

    def read(self, reading: Reading, batch: Batch) -> Reading:
        for part in self._modules.values():
            assert isinstance(part, Reporting)
            reading = part.read(reading, batch)
        return reading
