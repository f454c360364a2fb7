"""A kernel of your own: nothing happens during a delay, and then offspring come at a falling rate."""

from typing import ClassVar

import torch
from torch import Tensor

import torch_mbpp as mb


class DelayedKernel(mb.Kernel):
    domains: ClassVar = {
        "kappa": mb.Amplitude(),
        "delay": mb.Positive(time_power=1),
        "scale": mb.Positive(time_power=1),
    }

    def _density(self, t: Tensor, kappa: Tensor, delay: Tensor, scale: Tensor) -> Tensor:
        return kappa / scale * (t > delay) * torch.exp(-(t - delay).abs() / scale)

    def _breaks(self, kappa: Tensor, delay: Tensor, scale: Tensor) -> list[Tensor]:
        # The density jumps here. Saying so gives the delay its gradient.
        return [delay]


truth = mb.Hawkes(DelayedKernel(branching_ratio=0.7, delay=2.3, scale=1.5), mb.Impulse(size=20_000.0))
counts = mb.simulate(truth, end=20, seed=0).counts(range(21))

model = mb.MBPP(DelayedKernel(branching_ratio=0.5, delay=2.0, scale=1.0), mb.Impulse(), cells=8)
result = mb.fit(model, counts, mb.ICLLLoss(), starts=1, warm_start=True)

for name, true in truth.values().items():
    print(f"{name}: fitted {result.parameters[name].item():.3f}, true {true.item():.3f}")
