"""The power-law kernel."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp.kernels.base import Kernel
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Positive


class PowerLawKernel(Kernel):
    """φ(t) = κ(t + c)^−(1+θ), with branching ratio κ/(θc^θ): a long memory, usual for social media.

    Args:
        kappa: The amplitude, 0 or more. It is not the branching ratio.
        theta: The exponent of the tail, above 0.
        c: The age at which the decay sets in, above 0.
        branching_ratio: Give this in place of ``kappa``, which is 0.4 if neither is given.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "kappa": Amplitude(spans_magnitudes=True),
        "theta": Positive(search=(1e-4, 20.0), typical=(0.05, 20.0)),
        # Sampled at whole lags, the kernel is harmless as c nears 0, and that is where many HIP fits lie.
        "c": Positive(time_power=1, search=(0.02, 10.0), typical=(0.03, 1.0), discrete_search=(1e-5, 100.0)),
    }
    is_mixture = True

    def __init__(
        self,
        kappa: Any = None,
        theta: Any = 0.8,
        c: Any = 1.0,
        *,
        branching_ratio: Any = None,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        kappa = 0.4 if kappa is None and branching_ratio is None else kappa
        super().__init__(kappa=kappa, theta=theta, c=c, branching_ratio=branching_ratio, frozen=frozen, bounds=bounds)

    def _density(self, t: Tensor, kappa: Tensor, theta: Tensor, c: Tensor) -> Tensor:
        return kappa * torch.exp(-(1 + theta) * torch.log(t + c))

    def _integral(self, t: Tensor, kappa: Tensor, theta: Tensor, c: Tensor) -> Tensor:
        return -self._branching_ratio(kappa, theta, c) * torch.expm1(-theta * torch.log1p(t / c))

    def _branching_ratio(self, kappa: Tensor, theta: Tensor, c: Tensor) -> Tensor:
        return kappa / theta * torch.exp(-theta * c.log())

    def _inverse_integral(self, mass: Tensor, kappa: Tensor, theta: Tensor, c: Tensor) -> Tensor:
        return c * torch.expm1(-torch.log1p(-mass / self._branching_ratio(kappa, theta, c)) / theta)

    def _tail(self, t: Tensor, kappa: Tensor, theta: Tensor, c: Tensor) -> Tensor:
        # Directly: with a tiny c, the mass before t can be so large that the difference would be rounding.
        return self._branching_ratio(kappa, theta, c + t)

    def _mixture(self, rate: Tensor, kappa: Tensor, theta: Tensor, c: Tensor) -> Tensor:
        exponent = (1 + theta) * rate.log() - c * rate - torch.lgamma(1 + theta)
        # Far below this, exp would return denormal numbers, which are a hundred times slower to compute with.
        floor = -(1 + theta) * c.log() - 150
        return kappa * torch.maximum(exponent, floor.detach()).exp()
