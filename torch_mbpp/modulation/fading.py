"""A branching ratio that falls with the age of a cascade."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.modulation.base import Modulation
from torch_mbpp.parameters import Bounds, Domain, Positive

_STEPS_PER_DOUBLING, _FIRST_DOUBLING = 8, -12


class Fading(Modulation):
    """The factor 1 / (1 + t / halving), for the branching ratio: news grows stale, so every cascade ends.

    For event times it is held in steps that are each 9% longer than the last.

    Args:
        halving: The time by which the factor has fallen to a half.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "halving": Positive(time_power=1, search=(0.02, 100.0), typical=(10.0, 3.0))
    }

    def __init__(self, halving: Any = 1.0, *, frozen: Sequence[str] = (), bounds: Bounds | None = None) -> None:
        super().__init__(halving=halving, frozen=frozen, bounds=bounds)

    def jumps(self, window: Grid) -> list[Tensor]:
        last = math.ceil(math.log2(max(window.edges.max().item(), 1)) * _STEPS_PER_DOUBLING)
        steps = torch.arange(_FIRST_DOUBLING * _STEPS_PER_DOUBLING, last + 1, dtype=self.dtype, device=self.device)
        return [2 ** (steps[None] / _STEPS_PER_DOUBLING)]

    def _log_factor(self, t: Tensor, halving: Tensor) -> Tensor:
        return -torch.log1p(t / halving)
