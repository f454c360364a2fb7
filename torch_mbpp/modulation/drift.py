"""A factor that wanders, by an amount that the counts decide."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.errors import InputError
from torch_mbpp.modulation.base import Modulation, steps_of
from torch_mbpp.parameters import Amplitude, Bounds, Domain

#: A drift is taken to have run for so many intervals before the first.
HEAD_START = 10


class Drift(Modulation):
    """The factor's logarithm is a random walk plus a damped trend. The filter follows it, so it is no parameter.

    Time is counted in lengths of the series' first interval.

    Args:
        wander: The variance that the walk gains in an interval.
        bend: The variance that the trend gains in an interval.
        persistence: The share of the trend that is left after an interval.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "wander": Amplitude(typical=(1e-4, 4e-3)),
        "bend": Amplitude(typical=(1e-6, 1e-4)),
    }

    def __init__(
        self,
        wander: Any = 1e-3,
        bend: Any = 1e-5,
        persistence: float = 0.9,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(wander=wander, bend=bend, frozen=frozen, bounds=bounds)
        if not 0 <= persistence < 1:
            raise InputError(f"persistence must be at least 0 and below 1, but got {persistence}.")
        self.persistence = persistence

    def log_factor(self, grid: Grid) -> Tensor:
        """0: before any count is seen, the walk is as likely to rise as to fall."""
        return torch.zeros_like(grid.edges[:, 1:])

    def jumps(self, window: Grid) -> list[Tensor]:
        return [steps_of(1.0, window)]


def drift_in(modulation: Modulation | None) -> Drift | None:
    found = [part for part in modulation.parametrised_parts() if isinstance(part, Drift)] if modulation else []
    if len(found) > 1:
        raise InputError("A factor has two Drifts, which the counts could not tell apart. Keep one.")
    return next(iter(found), None)
