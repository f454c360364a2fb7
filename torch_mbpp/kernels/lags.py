"""A kernel given by its weight at each whole lag."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.tensors import constant
from torch_mbpp.errors import InputError
from torch_mbpp.kernels.base import Kernel
from torch_mbpp.parameters import Amplitude, Bounds, Domain


class LagKernel(Kernel):
    """The renewal equation: an event has κ·weights[k − 1] offspring k intervals later, and none in its own.

    Intervals must be one unit of time wide. As a density, each weight is spread over the unit around its lag.

    Args:
        weights: From lag 1. They are scaled to sum to 1.
        kappa: The branching ratio, 0 or more.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> import torch_mbpp as mb
        >>> mb.MBPP(LagKernel([0.5, 0.5], kappa=2.0), mb.Impulse())([0, 1, 2, 3, 4]).round().tolist()
        [1.0, 1.0, 2.0, 3.0]
    """

    domains: ClassVar[Mapping[str, Domain]] = {"kappa": Amplitude()}

    def __init__(
        self, weights: Any, kappa: Any = 0.5, *, frozen: Sequence[str] = (), bounds: Bounds | None = None
    ) -> None:
        super().__init__(kappa=kappa, frozen=frozen, bounds=bounds)
        try:
            given = np.asarray(weights, dtype=np.float64)
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.ndim != 1 or not (np.isfinite(given).all() and (given >= 0).all() and given.any()):
            raise InputError(f"weights must be a list of numbers, none below 0 and not all 0, but got {weights!r}.")
        self.weights: list[float] = given.tolist()

    def by_lag(self) -> Tensor:
        """An event's offspring at each lag from 1, ``(1 or series, lags)``."""
        kappa = self._columns()["kappa"]
        return kappa * self._shares(kappa)

    def _shares(self, like: Tensor) -> Tensor:
        return constant(np.trim_zeros(np.array(self.weights), "b") / sum(self.weights), like)

    def _density(self, t: Tensor, kappa: Tensor) -> Tensor:
        shares = pad(self._shares(t), (1, 1))
        return kappa * shares[(t + 0.5).clamp_max(len(shares) - 1).long()]

    def _integral(self, t: Tensor, kappa: Tensor) -> Tensor:
        shares = pad(self._shares(t), (1, 1))
        place = (t + 0.5).clamp_max(len(shares) - 1)
        lag = place.long()
        return kappa * (shares.cumsum(0)[lag] - shares[lag] * (lag + 1 - place))

    def _branching_ratio(self, kappa: Tensor) -> Tensor:
        return kappa
