"""The exponential kernel."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp.kernels.base import Kernel
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Positive


class ExponentialKernel(Kernel):
    """φ(t) = κθ·exp(−θt), the one kernel whose MBPP has a closed form.

    Args:
        kappa: The branching ratio, 0 or more. A scalar or ``(series,)``, like every parameter.
        theta: The decay rate, above 0. The mean delay from parent to offspring is 1/θ.
        branching_ratio: Give this in place of ``kappa``, which is 0.5 if neither is given.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "kappa": Amplitude(),
        "theta": Positive(time_power=-1, search=(0.04, 2.0), typical=(0.05, 1.0)),
    }
    is_exponential = True

    def __init__(
        self,
        kappa: Any = None,
        theta: Any = 1.0,
        *,
        branching_ratio: Any = None,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        kappa = 0.5 if kappa is None and branching_ratio is None else kappa
        super().__init__(kappa=kappa, theta=theta, branching_ratio=branching_ratio, frozen=frozen, bounds=bounds)

    def _density(self, t: Tensor, kappa: Tensor, theta: Tensor) -> Tensor:
        return kappa * theta * torch.exp(-theta * t)

    def _integral(self, t: Tensor, kappa: Tensor, theta: Tensor) -> Tensor:
        return -kappa * torch.expm1(-theta * t)

    def _branching_ratio(self, kappa: Tensor, theta: Tensor) -> Tensor:
        return kappa * torch.ones_like(theta)

    def _inverse_integral(self, mass: Tensor, kappa: Tensor, theta: Tensor) -> Tensor:
        return torch.log1p(mass / -kappa) / -theta

    def _fourier(self, frequency: Tensor, kappa: Tensor, theta: Tensor) -> Tensor:
        return kappa * theta / (theta + 1j * frequency)

    def _exponential(self, kappa: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        return kappa * theta, theta
