"""A sum of exponential kernels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mbpp.errors import InputError
from torch_mbpp.kernels.base import Kernel
from torch_mbpp.kernels.exponential import ExponentialKernel
from torch_mbpp.parameters import Amplitude, Bounds, Positive


class ExponentialSumKernel(Kernel):
    """φ(t) = Σ κₖθₖ·exp(−θₖt): several time scales at once. The parameters are ``kappa_1``, ``theta_1``, ...

    Args:
        kappa: Each component's share of the branching ratio; each a scalar or ``(series,)``.
        theta: Each component's decay rate. A fit starts with the fastest first, but may swap them.
        branching_ratio: Scale the shares so that they add up to this.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    is_exponential_sum = True

    def __init__(
        self,
        kappa: Sequence[Any] = (0.3, 0.3),
        theta: Sequence[Any] = (1.0, 0.1),
        *,
        branching_ratio: Any = None,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        if not (hasattr(kappa, "__len__") and hasattr(theta, "__len__") and len(kappa) == len(theta) > 0):
            raise InputError(f"kappa and theta must list one value for each component, but got {kappa!r}, {theta!r}.")
        search = ExponentialKernel.domains["theta"].search
        for index, (share, rate) in enumerate(zip(kappa, theta, strict=True)):
            # Components that start alike would stay alike.
            typical = (0.2 * 8**index, 0.5 / 8 ** (len(kappa) - 1 - index))
            self.declare(f"kappa_{index + 1}", Amplitude(), share)
            self.declare(f"theta_{index + 1}", Positive(time_power=-1, search=search, typical=typical), rate)
        if branching_ratio is not None:
            self.set(branching_ratio=branching_ratio)
        self._constrain(frozen, bounds)

    def _density(self, t: Tensor, **values: Tensor) -> Tensor:
        return _total(kappa * theta * torch.exp(-theta * t) for kappa, theta in _pairs(values))

    def _integral(self, t: Tensor, **values: Tensor) -> Tensor:
        return _total(-kappa * torch.expm1(-theta * t) for kappa, theta in _pairs(values))

    def _branching_ratio(self, **values: Tensor) -> Tensor:
        return _total(kappa * torch.ones_like(theta) for kappa, theta in _pairs(values))

    def _fourier(self, frequency: Tensor, **values: Tensor) -> Tensor:
        return _total(kappa * theta / (theta + 1j * frequency) for kappa, theta in _pairs(values))

    def _exponential(self, **values: Tensor) -> tuple[Tensor, Tensor]:
        columns = torch.cat(torch.broadcast_tensors(*values.values()), dim=1)
        return columns[:, ::2] * columns[:, 1::2], columns[:, 1::2]


def _pairs(values: dict[str, Tensor]) -> list[tuple[Tensor, Tensor]]:
    return [(values[f"kappa_{k}"], values[f"theta_{k}"]) for k in range(1, len(values) // 2 + 1)]


def _total(parts: Any) -> Tensor:
    first, *rest = parts
    return sum(rest, first)
