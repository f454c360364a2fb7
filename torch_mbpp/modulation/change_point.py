"""A factor that jumps once."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from torch import Tensor

from torch_mbpp.modulation.base import Modulation
from torch_mbpp.parameters import Bounds, Domain, Real


class ChangePoint(Modulation):
    """1 up to ``step_time``, and exp(``step_size``) in the intervals whose middle lies after it.

    Args:
        step_time: When the factor jumps. The loss has no slope in it, so it is always frozen.
        step_size: The logarithm of the factor afterwards.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "step_time": Real(),
        "step_size": Real(search=(-12.0, 12.0), typical=(-1.0, 1.0)),
    }

    def __init__(
        self, step_time: Any, step_size: Any = 0.0, *, frozen: Sequence[str] = (), bounds: Bounds | None = None
    ) -> None:
        super().__init__(step_time=step_time, step_size=step_size, frozen=[*{*frozen, "step_time"}], bounds=bounds)

    def _log_factor(self, t: Tensor, step_time: Tensor, step_size: Tensor) -> Tensor:
        return step_size * (t > step_time)
