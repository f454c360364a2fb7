"""One parameter's range, and the way from its raw coordinate to its value."""

import math
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from torch_mbpp._core.tensors import refuse
from torch_mbpp.parameters.domains import Domain, reflect
from torch_mbpp.parameters.priors import Prior

Sharing = Literal["shared", "pooled"]


@dataclass(frozen=True)
class Declaration:
    """A parameter's domain, narrowed by the user's bounds (``None`` where there is none).

    ``sharing`` says how a fit ties the series' values together, if at all, and ``prior`` what it expects of them.
    """

    domain: Domain
    low: float | None = None
    high: float | None = None
    sharing: Sharing | None = None
    prior: Prior | None = None
    raw_limits: tuple[float, float] = field(init=False)

    def __post_init__(self) -> None:
        # Worked out once, because decoding runs inside the fitter's loop.
        raw = self.domain.encode(torch.tensor(self.limits, dtype=torch.float64, device="cpu"))
        object.__setattr__(self, "raw_limits", tuple(raw.tolist()))

    @property
    def limits(self) -> tuple[float, float]:
        return self.domain.low if self.low is None else self.low, math.inf if self.high is None else self.high

    def check(self, name: str, value: Tensor) -> None:
        low, high = self.limits
        closed = self.domain.includes_low or low > self.domain.low
        bad = ~value.isfinite() | (value < low if closed else value <= low) | (value > high)
        allowed = f"{'[' if closed else '('}{low:g}, {high:g}{')' if math.isinf(high) else ']'}"
        refuse(bad, value, f"{name} must lie in {allowed}", "Choose a value in that range.")

    def decode(self, raw: Tensor) -> Tensor:
        value = self.domain.decode(reflect(raw, *self.raw_limits))
        if self.low is None and self.high is None:
            return value
        # Rounding in the round trip must not leave a value outside its bounds, nor cost it its gradient.
        return value + (value.clamp(*self.limits) - value).detach()
