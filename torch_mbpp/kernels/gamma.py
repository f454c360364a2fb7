"""The gamma kernel."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.checks import is_transformed
from torch_mbpp.kernels.base import Kernel
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Positive


class GammaKernel(Kernel):
    """κ times a gamma density: the usual form of a serial interval.

    Args:
        kappa: The branching ratio, 0 or more.
        mean: The mean delay from parent to offspring.
        shape: (mean / standard deviation)². At 1 the kernel is exponential; the fitter searches from 1 to 50.
        branching_ratio: Give this in place of ``kappa``, which is 0.5 if neither is given.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "kappa": Amplitude(),
        "mean": Positive(time_power=1, search=(0.25, 1.0), typical=(0.7, 0.1)),
        "shape": Positive(search=(1.0, 50.0), typical=(1.0, 8.0)),
    }
    is_bump = True

    def __init__(
        self,
        kappa: Any = None,
        mean: Any = 1.0,
        shape: Any = 2.0,
        *,
        branching_ratio: Any = None,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        kappa = 0.5 if kappa is None and branching_ratio is None else kappa
        super().__init__(
            kappa=kappa, mean=mean, shape=shape, branching_ratio=branching_ratio, frozen=frozen, bounds=bounds
        )

    def _density(self, t: Tensor, kappa: Tensor, mean: Tensor, shape: Tensor) -> Tensor:
        rate = shape / mean
        return kappa * torch.exp((shape - 1) * t.log() - rate * t + (shape * rate.log() - torch.lgamma(shape)))

    def _integral(self, t: Tensor, kappa: Tensor, mean: Tensor, shape: Tensor) -> Tensor:
        x, fixed = (t * shape / mean).double(), shape.detach().double()
        # torch has no forward-mode derivative by x. Over no distance, the midpoint rule supplies the first two.
        transformed = is_transformed()
        at = x.detach() if transformed else x
        value = torch.special.gammainc(fixed, at)
        if shape.requires_grad or transformed:
            # torch has no derivative by the shape, so a parabola through three shapes supplies two.
            step = 1e-4 * fixed.sqrt()
            below, above = torch.special.gammainc(fixed - step, at), torch.special.gammainc(fixed + step, at)
            move = (shape - fixed) / step
            value = value + move * (above - below) / 2 + move**2 * (above - 2 * value + below) / 2
        if transformed:
            middle = (x + at) / 2
            value = value + (x - at) * torch.exp((shape - 1) * middle.log() - middle - torch.lgamma(shape))
        return kappa * value.to(t.dtype)

    def _branching_ratio(self, kappa: Tensor, mean: Tensor, shape: Tensor) -> Tensor:
        return kappa * torch.ones_like(mean * shape)

    def _fourier(self, frequency: Tensor, kappa: Tensor, mean: Tensor, shape: Tensor) -> Tensor:
        return kappa * torch.exp(-shape * torch.log(1 + 1j * frequency * mean / shape))
