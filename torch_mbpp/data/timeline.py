"""How a model's times, which start at 0, map to a table's own stamps."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np


@dataclass(frozen=True)
class Timeline:
    """The stamp of model time ``t`` in a series is ``origins[series] + t * unit``.

    Attributes:
        origins: Numbers or ``datetime64``, one per series.
        unit: 1 for numbers, or a ``timedelta64``.
        unit_name: Such as ``"day"``.
        stamp: Whether a row's stamp is the start or the end of its interval.
    """

    origins: np.ndarray
    unit: float | np.timedelta64 = 1.0
    unit_name: str = "time unit"
    stamp: Literal["start", "end"] = "end"

    def stamps(self, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The stamp of each interval between ``edges`` ``(series, intervals + 1)``."""
        times = edges[:, 1:] if self.stamp == "end" else edges[:, :-1]
        if isinstance(self.unit, np.timedelta64):
            microseconds = np.rint(times * (self.unit / np.timedelta64(1, "us")))
            return self.origins[rows, None] + microseconds.astype("timedelta64[us]")
        return self.origins[rows, None] + times * self.unit

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, origins=self.origins[rows])
