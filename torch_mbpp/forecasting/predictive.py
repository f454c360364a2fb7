"""What tables and scores read of a forecast's distribution, whether it is sampled or calibrated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import warn
from torch_mbpp.forecasting.calibration import LEVELS, Calibration
from torch_mbpp.forecasting.paths import SamplePaths

#: The 23 quantiles of the forecast hubs.
HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
#: The ends of the interval in which a forecast should lie.
WIDEST = (0.05, 0.95)


@dataclass(frozen=True)
class Calibrated:
    """A forecast with intervals from held-out errors.

    Attributes:
        draws: The number of sample paths, and their seed.
        instead: Another calibration, and the series that it is for.
    """

    calibration: Calibration
    forecast: Tensor
    batch: Batch
    draws: tuple[int, int]
    instead: tuple[Calibration, Tensor] | None = None

    def quantiles(self, levels: Sequence[float] = LEVELS) -> Tensor:
        return self._read(lambda found: found.quantiles(self.forecast, self.batch, levels))

    def total_quantiles(self, levels: Sequence[float] = LEVELS) -> Tensor:
        return self._read(lambda found: found.total_quantiles(self.forecast, self.batch, levels))

    def sample_paths(self) -> SamplePaths:
        return SamplePaths(self._read(lambda found: found.sample_paths(self.forecast, self.batch, *self.draws)))

    def _read(self, read: Callable[[Calibration], Tensor]) -> Tensor:
        values = read(self.calibration)
        if self.instead is not None and (rows := self.instead[1]).any():
            values[rows] = read(self.instead[0])[rows]
        return values


Predictive = SamplePaths | Calibrated


def left_out(forecast: Tensor, bounds: Tensor) -> int:
    """How many forecasts lie more than one event outside the ``WIDEST`` quantiles, which may both be 0."""
    low, high = bounds.unbind(2)
    return int(((forecast < low - 1) | (forecast > high + 1)).sum())


def left_out_message(outside: int, forecasts: int) -> str:
    return (
        f"{outside:,} of {forecasts:,} forecasts lie outside their own interval from q05 to q95. Where they do, trust "
        "neither. A fit of one stream can use the rule paths, under which they agree."
    )


def warn_of_left_out(outside: int, forecasts: int) -> None:
    if outside:
        warn(left_out_message(outside, forecasts))
