"""The Rayleigh kernel."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp.kernels.base import Kernel
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Positive


class RayleighKernel(Kernel):
    """φ(t) = κ·t/θ²·exp(−t²/2θ²): it rises before it falls, like infectiousness after incubation.

    Args:
        kappa: The branching ratio, 0 or more.
        theta: The age at which it peaks, above 0.
        branching_ratio: Give this in place of ``kappa``, which is 0.5 if neither is given.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "kappa": Amplitude(),
        "theta": Positive(time_power=1, search=(0.1, 1.0), typical=(0.3, 0.3)),
    }
    is_bump = True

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
        return kappa * t / theta**2 * torch.exp(-0.5 * (t / theta) ** 2)

    def _integral(self, t: Tensor, kappa: Tensor, theta: Tensor) -> Tensor:
        return -kappa * torch.expm1(-0.5 * (t / theta) ** 2)

    def _branching_ratio(self, kappa: Tensor, theta: Tensor) -> Tensor:
        return kappa * torch.ones_like(theta)

    def _inverse_integral(self, mass: Tensor, kappa: Tensor, theta: Tensor) -> Tensor:
        return theta * torch.sqrt(-2 * torch.log1p(-mass / kappa))
