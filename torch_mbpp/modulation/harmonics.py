"""A factor that repeats smoothly."""

import math
from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.errors import InputError
from torch_mbpp.modulation.base import Modulation, steps_of
from torch_mbpp.parameters import Bounds, Real

# Without intervals, the fastest wave is held in so many steps.
_STEPS = 64


class Harmonics(Modulation):
    """exp(Σₖ cosₖ·cos(2πkt/period) + sinₖ·sin(2πkt/period)), with t from the series' own start.

    Args:
        period: The length of a cycle, in units of time.
        order: The number of waves. More of them give sharper peaks.
        weights: ``cos_1``, ``sin_1``, ``cos_2``, ...; 0 by default.
        prefix: Of the parameters' names, if any.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> list(Harmonics(52.18, order=2).values())
        ['cos_1', 'sin_1', 'cos_2', 'sin_2']
    """

    def __init__(
        self,
        period: float,
        order: int = 1,
        weights: Sequence[Any] | None = None,
        *,
        prefix: str = "",
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        if not 0 < period < math.inf:
            raise InputError(f"period must be above 0, but got {period}.")
        if not isinstance(order, int) or order < 1:
            raise InputError(f"order must be a whole number of at least 1, but got {order!r}.")
        weights = [0.0] * 2 * order if weights is None else weights
        if len(weights) != 2 * order:
            raise InputError(f"An order of {order} takes {2 * order} weights, but got {len(weights)}.")
        self.period, self.order, self.prefix = float(period), order, prefix
        for index, weight in enumerate(weights):
            name = f"{'sin' if index % 2 else 'cos'}_{index // 2 + 1}"
            self.declare(f"{prefix}_{name}" if prefix else name, Real(typical=(-0.4, 0.4)), weight)
        self._constrain(frozen, bounds)

    def _log_factor(self, t: Tensor, **weights: Tensor) -> Tensor:
        angles = (2 * math.pi * k / self.period * t for k in range(1, self.order + 1))
        waves = (wave for angle in angles for wave in (angle.cos(), angle.sin()))
        return cast(Tensor, sum(weight * wave for weight, wave in zip(weights.values(), waves, strict=True)))

    def jumps(self, window: Grid) -> list[Tensor]:
        return [steps_of(self.period / self.order / _STEPS, window)]
