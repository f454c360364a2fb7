"""A factor that wanders, by an amount that the counts decide."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.errors import InputError
from torch_mbpp.modulation.base import Modulation, steps_of
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Parametrised, Positive

#: A drift is taken to have run for so many intervals before the first.
HEAD_START = 10
_REVERSION = Positive(search=(0.005, 3.0), typical=(0.05, 0.5))
# What the series tell of the common walk is found from its precision, which must be finite.
_LEAST_SHARED = 1e-9


class Drift(Modulation):
    """The factor's logarithm is a random walk plus a damped trend. The filter follows it, so it is no parameter.

    Time is counted in lengths of the series' first interval.

    Args:
        wander: The variance that the walk gains in an interval.
        bend: The variance that the trend gains in an interval.
        persistence: The share of the trend that is left after an interval.
        reverting: The walk is drawn back to 0, at the fitted rate ``reversion`` an interval.
        shared: Add a second walk that all series have in common, with ``shared_wander`` and, if reverting,
            ``shared_reversion``. The series' intervals must be equally long.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "wander": Amplitude(typical=(1e-4, 4e-3)),
        "bend": Amplitude(typical=(1e-6, 1e-4)),
    }

    def __init__(
        self,
        wander: Any = 1e-3,
        bend: Any = 1e-5,
        persistence: float = 0.9,
        *,
        reverting: bool = False,
        shared: bool = False,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(wander=wander, bend=bend)
        if not 0 <= persistence < 1:
            raise InputError(f"persistence must be at least 0 and below 1, but got {persistence}.")
        self.persistence, self.reverting, self.shared = persistence, reverting, shared
        if reverting:
            self.declare("reversion", _REVERSION, 0.2)
        if shared:
            self.declare("shared_wander", self.domains["wander"], 1e-3)
            self.share_across_series("shared_wander")
        if shared and reverting:
            self.declare("shared_reversion", _REVERSION, 0.2)
            self.share_across_series("shared_reversion")
        self._constrain(frozen, bounds)

    def dynamics(self, elapsed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How its states move over ``elapsed`` ``(1 or series, widths)`` intervals, and the variances of their shocks.

        The states are the level, the trend and, if shared, the common walk. The level includes the common walk, and so
        takes its shocks too.

        Returns:
            The moves ``(series, widths, states, states)``, the variances ``(series, widths, states)``, and those at
            time 0, ``(series, states)``.
        """
        values = {name: value.reshape(-1, 1, 1) for name, value in self._own_values().items()}
        unit = torch.eye(2 + self.shared, dtype=elapsed.dtype, device=elapsed.device)
        level, trend, common, time = unit[0], unit[1], unit[-1] * self.shared, elapsed[..., None]
        rates = values.get("reversion", 0 * time[:1, :1]) * level + values.get("shared_reversion", 0) * common
        kept = (-rates * time).exp() * (1 - trend) + self.persistence**time * trend
        pull = time * trend + (kept[..., -1:] - kept[..., :1]) * common
        gains = values["wander"] * level + values["bend"] * trend
        gains = gains + (values.get("shared_wander", 0) + _LEAST_SHARED) * common
        earlier = torch.arange(HEAD_START, dtype=elapsed.dtype, device=elapsed.device)[:, None]
        start = (gains * (-2 * rates * earlier).exp()).sum(1)
        return torch.diag_embed(kept) + level[:, None] * pull[..., None, :], gains * time, start

    def log_factor(self, grid: Grid) -> Tensor:
        """0: before any count is seen, the walk is as likely to rise as to fall."""
        return torch.zeros_like(grid.edges[:, 1:])

    def jumps(self, window: Grid) -> list[Tensor]:
        return [steps_of(1.0, window)]


def drift_in(modulation: Modulation | None) -> Drift | None:
    found = [part for part in modulation.parametrised_parts() if isinstance(part, Drift)] if modulation else []
    if len(found) > 1:
        raise InputError("A factor has two Drifts, which the counts could not tell apart. Keep one.")
    return next(iter(found), None)


def shared_drift(module: Parametrised) -> Drift | None:
    found = [part for part in module.parametrised_parts() if isinstance(part, Drift) and part.shared]
    if len(found) > 1:
        raise InputError("Two Drifts are shared, and the counts could not tell them apart. Share one.")
    return next(iter(found), None)
