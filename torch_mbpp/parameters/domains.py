"""What values a parameter may take, and where the fitter looks for it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The range of a parameter, and the raw coordinate that torch optimisers move it in.

    Attributes:
        time_power: The power of time in its unit: 1 for a duration, −1 for a rate, 0 for a pure number.
        search: The range that :func:`~torch_mbpp.fit` searches unless the user gives bounds. For a duration or a
            rate it is a range of time scales: the first number times the series' mean interval, and the second
            times its length.
        typical: The range that random starts are drawn from, read in the same way.
        discrete_search: Replaces ``search`` under a method that samples the kernel at whole lags.
    """

    time_power: int = 0
    search: tuple[float, float] = (-math.inf, math.inf)
    typical: tuple[float, float] = (-1.0, 1.0)
    discrete_search: tuple[float, float] | None = None

    low: ClassVar[float] = -math.inf
    includes_low: ClassVar[bool] = False

    def encode(self, value: Tensor) -> Tensor:
        return value

    def decode(self, raw: Tensor) -> Tensor:
        return raw


@dataclass(frozen=True, kw_only=True)
class Real(Domain):
    """Any finite number."""


@dataclass(frozen=True, kw_only=True)
class Positive(Domain):
    """A number above 0, such as a time scale or a shape. Its raw coordinate is its logarithm."""

    search: tuple[float, float] = (0.02, 20.0)
    typical: tuple[float, float] = (0.2, 3.0)

    low: ClassVar[float] = 0.0

    def encode(self, value: Tensor) -> Tensor:
        return value.log()

    def decode(self, raw: Tensor) -> Tensor:
        return raw.exp()


@dataclass(frozen=True, kw_only=True)
class Amplitude(Domain):
    """A factor, 0 or more, that multiplies a kernel or one part of an exogenous function.

    The fitter sizes it from the data. For a kernel, ``search`` and ``typical`` are numbers of direct offspring per
    event within the series' length. The raw coordinate is ``asinh``: logarithmic for large values, exact at 0.

    Attributes:
        spans_magnitudes: Its intervals are worked out on a logarithmic scale.
    """

    spans_magnitudes: bool = False
    search: tuple[float, float] = (0.0, 10.0)
    typical: tuple[float, float] = (0.05, 0.97)

    low: ClassVar[float] = 0.0
    includes_low: ClassVar[bool] = True

    def encode(self, value: Tensor) -> Tensor:
        return value.asinh()

    def decode(self, raw: Tensor) -> Tensor:
        return raw.sinh()


def reflect(raw: Tensor, low: float, high: float) -> Tensor:
    """Fold ``raw`` back into ``[low, high]``.

    Unlike a sigmoid or a clamp, this reaches the bounds exactly and keeps a gradient on them.
    """
    if math.isinf(low):
        return raw if math.isinf(high) else torch.where(raw <= high, raw, 2 * high - raw)
    if math.isinf(high):
        return torch.where(raw >= low, raw, 2 * low - raw)
    phase = (raw - low).remainder(2 * (high - low))
    return torch.where((raw >= low) & (raw <= high), raw, high - (phase - (high - low)).abs())
