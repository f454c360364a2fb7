"""The forecasts that the default blends: the fitted model's, and a few that need no fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.forecasting.future_drivers import per_interval
from torch_mbpp.forecasting.local import Local, last
from torch_mbpp.forecasting.outlook import Outlook

#: Each candidate, in words.
CANDIDATES = {
    "model": "the fitted model",
    "flat": "a flat line",
    "growth": "each series' own growth",
    "shared": "the growth that the series share",
    "fading": "a decline with age",
    "driven": "counts in proportion to the drivers",
}
#: Rates are blended as log(rate + OFFSET): geometrically, but for those near 0.
OFFSET = 0.25
_FEW_EVENTS, _HEADROOM, _WIDEST = 5, 4, 2.0
_DRIVER_MEMORY, _RATIO_HALF_LIFE, _RATIO_WINDOW = 0.7, 10, 60


@dataclass(frozen=True)
class Candidates:
    """Of some series, or of their held-out cuts. The other fields are those of :class:`Local`.

    Attributes:
        centres: ``(series, horizon, candidates)``, as log(rate + OFFSET), before any growth.
        rises: The growth that each adds to that, in the same shape.
        fullness: How near the level is to the series' past peak, from 0 to 1, ``(series, 1)``.
        ends: When each training window ends, on the panel's clock.
    """

    centres: Tensor
    rises: Tensor
    exposure: Tensor
    fullness: Tensor
    doubt: Tensor
    drift: Tensor
    passing: Tensor
    ends: Tensor

    @classmethod
    def of(cls, batch: Batch, model: Tensor, period: int, drivers: Sequence[str], is_typical: bool) -> Self:
        """Until :meth:`sharing` is called, the shared growth is each series' own.

        Args:
            batch: With its horizon.
            model: The fitted model's forecast.
            period: As for :class:`Local`.
            drivers: The names of those that bring events.
            is_typical: The model's forecast is by the rule ``robust``, which is guarded, but has no cycle.
        """
        local, edges = Local.of(batch, period), batch.ahead.edges
        if is_typical:
            model = model * local.cycle / local.exposure
        else:
            model = (model / local.exposure).minimum(_HEADROOM * (local.peak + 1) * local.rise.exp().clamp_min(1))
        ages = (edges[:, 1:] - batch.edges[:, :1]) / (edges[:, :1] - batch.edges[:, :1])
        rates = {
            "model": model,
            "flat": local.flat,
            "growth": local.level,
            "shared": local.level,
            # A burst has passed sooner than the flat line forgets it.
            "fading": local.flat.minimum(local.median.nan_to_num(torch.inf) + 0.5) / ages,
            "driven": _driven(batch, drivers, local) if drivers else local.flat,
        }
        centres = (torch.stack([rates[name].expand_as(model) for name in CANDIDATES], 2) + OFFSET).log()
        rises = local.rise[..., None] * model.new_tensor([name in ("growth", "shared") for name in CANDIDATES])
        # A handful of events supports nothing but a flat line.
        events = batch.counts.sum(1)[:, None, None]
        centres = torch.lerp((local.flat[..., None] + OFFSET).log(), centres, events / (events + _FEW_EVENTS))
        # Far beyond its past peak, a series is in a new regime, of which that peak says nothing.
        height = local.level / (local.past_peak + 1)
        fullness = height.minimum(_HEADROOM / height).clamp_max(1)
        return cls(centres, rises, local.exposure, fullness, local.doubt, local.drift, local.passing, ends_of(batch))

    def sharing(self, rises: Mapping[float, Tensor]) -> Self:
        """``rises`` are from :func:`shared_rises`."""
        shared = self.rises.clone()
        for end in rises.keys() & set(self.ends.tolist()):
            shared[self.ends == end, :, list(CANDIDATES).index("shared")] = rises[end].to(shared)
        return replace(self, rises=shared)

    @property
    def own_rise(self) -> Tensor:
        return self.rises[..., list(CANDIDATES).index("growth")]

    def blended(
        self, weights: Tensor, brake: Tensor | float, lasting: Tensor | float, passing: Tensor | float
    ) -> Outlook:
        """The arguments are those of :class:`~torch_mbpp.forecasting.blend.Blend`."""
        # Far ahead the spread levels off: no series wanders over many powers of ten.
        factor = lasting * (1 + (self.doubt + self.drift) / _WIDEST**2).rsqrt()
        return Outlook(
            base=((self.centres @ weights).exp() - OFFSET).clamp_min(1e-9) * self.exposure,
            rise=self.rises @ weights,
            brake=brake * self.fullness + 1e-3,
            doubt=factor * self.doubt.clamp_min(0).sqrt(),
            drift=factor * self.drift.sqrt(),
            passing=passing * self.passing.sqrt(),
        )

    def take(self, rows: Tensor, steps: Tensor) -> Self:
        parts = {name: part[rows] for name, part in vars(self).items()}
        return replace(self, **{name: part if name in _PER_SERIES else part[:, steps] for name, part in parts.items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """A shorter horizon repeats its last step."""
        steps = torch.arange(max(part.drift.shape[1] for part in parts))
        parts = [part.take(torch.arange(len(part.ends)), steps.clamp_max(part.drift.shape[1] - 1)) for part in parts]
        return cls(**{name: torch.cat([vars(part)[name] for part in parts]) for name in vars(parts[0])})


_PER_SERIES = ("fullness", "passing", "ends")


def ends_of(batch: Batch) -> Tensor:
    return (batch.starts + batch.ahead.edges[:, 0]).round(decimals=6)


def shared_rises(ends: Tensor, rises: Tensor) -> dict[float, Tensor]:
    """The mean growth of the series whose windows end together, by that time."""
    times, sizes = ends.unique(return_counts=True)
    return {end: rises[ends == end].nanmean(0).nan_to_num(0) for end in times[sizes > 1].tolist()}


def _driven(batch: Batch, drivers: Sequence[str], local: Local) -> Tensor:
    """The counts keep their recent ratio to the drivers, which are smoothed, since their effect takes a while."""
    future = batch.ahead
    counts = torch.stack([per_interval(future.drivers[name], future.grid, len(batch)) for name in drivers])
    widths = future.grid.edges.diff()[:, future.grid.lead :] / future.edges.diff()[:, :1]
    rates = torch.stack(
        [torch.cat([last(own, batch, _RATIO_WINDOW), own.gather(1, future.steps)], 1) for own in counts / widths]
    )
    smooth = [rates[..., 0]]
    for rate in rates.unbind(2)[1:]:
        smooth.append(torch.lerp(rate, smooth[-1].where(~smooth[-1].isnan(), rate), _DRIVER_MEMORY))
    before, ahead = (torch.stack(smooth, 2) + OFFSET).log().mean(0).tensor_split([_RATIO_WINDOW], 1)
    ratios = (local.recent[:, -_RATIO_WINDOW:] + 2 * OFFSET).log() - before
    weights = 0.5 ** (torch.arange(_RATIO_WINDOW).flip(0).to(ratios) / _RATIO_HALF_LIFE) * ratios.isfinite()
    driven = ((weights * ratios).nansum(1, keepdim=True) / weights.sum(1, keepdim=True) + ahead).exp() - OFFSET
    return driven.clamp_min(0).where(driven.isfinite(), local.flat)
