"""What a series inherits when it starts in mid-stream."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Waves
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous
from torch_mbpp.kernels import Kernel, LagKernel
from torch_mbpp.parameters import Amplitude, Bounds, Domain


class SteadyPast(Exogenous):
    """The children of events that came at a steady rate before time 0: past_rate·(Φ(∞) − Φ(t)).

    Add it to the model's exogenous function. They count as offspring, not as outside events.

    Args:
        kernel: The model's own kernel object, so that the two share their parameters.
        past_rate: The rate of all events before time 0.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> import torch_mbpp as mb
        >>> kernel = mb.ExponentialKernel(kappa=0.6, theta=0.8)
        >>> mb.MBPP(kernel, mb.Constant(2.0) + SteadyPast(kernel, 5.0))([0, 1, 2]).round(decimals=9).tolist()
        [5.0, 5.0]
    """

    domains: ClassVar[Mapping[str, Domain]] = {"past_rate": Amplitude()}

    def __init__(
        self, kernel: Kernel, past_rate: Any = 1.0, *, frozen: Sequence[str] = (), bounds: Bounds | None = None
    ) -> None:
        super().__init__(past_rate=past_rate, frozen=frozen, bounds=bounds)
        if not isinstance(kernel, Kernel):
            raise InputError(f"SteadyPast needs the model's kernel, not {type(kernel).__name__}.")
        self.kernel = kernel

    def _rate_at(self, times: Tensor) -> Tensor:
        return self.kernel.as_curve().tail(times)

    def source_terms(self, grid: Grid) -> list[Term]:
        rate = self._columns()["past_rate"]
        if isinstance(self.kernel, LagKernel):
            by_lag = self._rate_at(grid.edges[:, 1:] - grid.widths / 2)
            return [Term(rate, Counts(by_lag * grid.widths), inherited=True)]
        if not self.kernel.is_exponential:
            return [Term(rate, self._smooth(), inherited=True)]
        jump, decay = self.kernel.as_curve().exponentials()
        return [Term(rate, Waves(*torch.broadcast_tensors(jump / decay + 0j, -decay + 0j)), inherited=True)]
