"""Reports that come later than their events."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.checks import has_values
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.observations.reporting import Reading, Reporting
from torch_mbpp.observations.week import DAYS, POSITIONS, day_numbers
from torch_mbpp.parameters import Amplitude, Bounds

_HELD = Amplitude(typical=(0.0, 0.2))
_LONGEST_HOLD = 6


class Delay(Reporting):
    """Each event is reported after a random number of intervals, with known chances.

    Args:
        shares: The chance of each delay, from 0. They add up to 1.
        mid_stream: Events before the first interval are reported too. They are taken to be as many as in it.
    """

    def __init__(self, shares: Sequence[float], mid_stream: bool = False) -> None:
        super().__init__()
        try:
            self.shares = [float(share) for share in shares]
        except (TypeError, ValueError):
            raise InputError(f"A delay must be a list of shares, such as [0.2, 0.5, 0.3], not {shares!r}.") from None
        if not (all(share >= 0 for share in self.shares) and abs(sum(self.shares) - 1) <= 0.01):
            raise InputError(
                f"A delay's shares must be 0 or more and add up to 1, but {self.shares} add up to "
                f"{sum(self.shares):g}. For events that are never reported, give a rate."
            )
        self.mid_stream = mid_stream

    def read(self, reading: Reading, batch: Batch) -> Reading:
        widths = batch.edges.diff()
        # Months pass as equal.
        if has_values(widths) and (widths.amax(1) > 1.15 * widths.amin(1)).any():
            raise InputError("A delay is counted in intervals, so they must be equally long. Leave it out.")
        shares = batch.counts.new_tensor(self.shares) / sum(self.shares)
        weights = _delayed(reading.weights, shares.expand(1, batch.grid.size, -1), self.mid_stream)
        # The multinomial's variances. The filter has no place for its negative covariances.
        kept = shares.square().sum()
        return replace(reading, weights=weights, linear=reading.linear * kept + 1 - kept)


class Backlog(Reporting):
    """On each weekday a share of what is due, the backlog included, is held over to the next day.

    Unlike under :class:`Weekday`, no event is lost: a Monday's report tells of the weekend's events. The shares are
    ``held_monday``, ``held_tuesday`` and so on; 1 is a day without reports. Nothing is held for more than six days.

    Args:
        numbered: Name them ``held_day_1`` to ``held_day_7``, by position from each series' first interval.
        mid_stream: There is a backlog from before the first day.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.
    """

    def __init__(
        self,
        numbered: bool = False,
        mid_stream: bool = False,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        self.numbered, self.mid_stream = numbered, mid_stream
        for day in POSITIONS if numbered else DAYS:
            self.declare(f"held_{day}", _HELD, 0.0)
            self.bound(f"held_{day}", None, 1.0)
        self._constrain(frozen, bounds)

    def shares(self) -> Tensor:
        """``(1 or series, 7, lags)``: the share of the events so many days back in each weekday's report."""
        held = torch.stack(torch.broadcast_tensors(*self.values().values()), dim=-1).reshape(-1, 7)
        waiting, shares = torch.ones_like(held), []
        for _ in range(_LONGEST_HOLD):
            shares.append(waiting * (1 - held))
            waiting = (waiting * held).roll(1, dims=1)
        return torch.stack([*shares, waiting], dim=2)

    def factors(self) -> dict[str, Tensor]:
        """What each weekday reports of a steady stream, as in :meth:`Weekday.factors`."""
        return dict(zip(POSITIONS if self.numbered else DAYS, self.shares().sum(2).squeeze(0).unbind(-1), strict=True))

    def read(self, reading: Reading, batch: Batch) -> Reading:
        days = day_numbers(batch)
        if has_values(days) and (days[:, batch.grid.lead :].diff() != 1).any():
            raise InputError("A backlog needs an interval for every day, but some are longer. Use weekday instead.")
        weekday = (days[:, 1:, None] - 1) % 7 == torch.arange(7, device=days.device)
        shares = weekday.to(batch.counts.dtype) @ self.shares()
        return replace(reading, weights=_delayed(reading.weights, shares, self.mid_stream))


def _delayed(weights: Tensor, shares: Tensor, mid_stream: bool) -> Tensor:
    """The weights by lag once each report takes ``shares`` ``(series, intervals, lags)`` of the earlier ones."""
    size, lags = shares.shape[1:]
    earlier = pad(weights.expand(-1, size, -1).mT, (lags - 1, 0), "replicate").mT
    parts = [
        pad(shares[..., lag, None] * earlier[:, lags - 1 - lag :][:, :size], (lag, lags - 1 - lag))
        for lag in range(lags)
    ]
    weights = torch.stack(parts).sum(0)
    reach = torch.arange(weights.shape[2], device=weights.device) - torch.arange(size, device=weights.device)[:, None]
    unseen = (weights * (reach > 0)).sum(2, keepdim=True)
    return weights * (reach <= 0) + unseen * (reach == 0) * mid_stream
