"""The fitter's coordinates, changed so that a common parameter means the same in every series."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.derivatives import recording_gradients, second_order
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked.links import Links, is_in_logs
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task

_LOG_STRIDE = 2.0
# A logarithm cannot reach 0: these are the least weight, relative to one that supplies all events, and amplitude.
_LEAST_WEIGHT, _LEAST_AMPLITUDE = 1e-9, 1e-200


@dataclass(frozen=True)
class Frame:
    """What all batches must agree on. Tensors are ``(coordinates,)``, and only the common entries are used.

    Attributes:
        unit: The value at position 1, where positions are not logarithms.
        low: With ``high``, the widest box of any series.
        grid: The longest series' intervals, within which a shared kernel's mass is counted.
    """

    links: Links
    unit: Tensor
    low: Tensor
    high: Tensor
    grid: Grid

    @classmethod
    @torch.no_grad()
    def of(cls, task: Task, links: Links, groups: Iterable[ProblemBatch]) -> "Frame":
        parts, grids = [], []
        for group in groups:
            own = task.take(group.rows).on(group.batch)
            space = SearchSpace(own, group.batch, group.members, links.coordinates)
            parts.append(torch.stack([space.scale, space.low, space.high]))
            grids.append(space.grid.take(space.grid.end[:, 0].argmax()[None]))
        scale, lows, highs = torch.cat(parts, dim=2)
        unit, low, high = torch.ones_like(scale[:, 0]), lows.amin(1), highs.amax(1)
        for k, c in enumerate(links.coordinates):
            if not c.is_amplitude or c.is_mass:
                continue
            sizes = scale[k][scale[k] > 0] if (scale[k] > 0).any() else unit[k : k + 1]
            least, most = c.declaration.limits
            if is_in_logs(c):
                floor = _LEAST_WEIGHT * float(sizes.min()) if c.is_weight else _LEAST_AMPLITUDE
                low[k], high[k] = math.log(max(least, floor)), math.log(most)
            else:
                unit[k] = sizes.median()
                low[k], high[k] = least / unit[k], most / unit[k]
        return cls(links, unit, low, high, max(grids, key=lambda grid: float(grid.end)))

    @property
    def stride(self) -> Tensor:
        return torch.where(
            self.links.in_logs, _LOG_STRIDE, self.low.new_tensor([c.stride for c in self.links.coordinates])
        )

    def centre_penalty(self, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The priors of the common parameters, at their centres."""
        value, gradient, curvature = prior_penalty(self.links, self.links.common, centre[:, None], self.unit[:, None])
        return value[0], gradient[:, 0], curvature[:, 0]


class LinkedSpace(SearchSpace):
    """Of one batch.

    Attributes:
        takes_part: The problems that say anything. A series of zeros does, unless its own weights can explain it.
    """

    def __init__(self, task: Task, group: ProblemBatch, frame: Frame) -> None:
        links = frame.links
        super().__init__(task, group.batch, group.members, links.coordinates)
        self.frame = frame
        self._logged = links.in_logs & torch.tensor([c.is_amplitude for c in self.coordinates], device=links.device)
        self._is_logged = self._logged.tolist()
        framed = (links.common | self._logged)[:, None]
        self.scale, self.low, self.high = (
            torch.where(framed, everywhere[:, None], own)
            for everywhere, own in ((frame.unit, self.scale), (frame.low, self.low), (frame.high, self.high))
        )
        self.stride = frame.stride[:, None]
        self.scale_is_free &= not bool((self.is_weight[:, 0] & (links.common | links.has_prior)).any())

        own = {c.name: 0.0 for c in self.coordinates if c.is_weight and not c.declaration.sharing}
        batch = group.batch
        observed = self.by_problem(batch.mask.any(1).to(self.events.dtype)) > 0
        self.takes_part = (self.events > 0) | (observed & (self._outside_events(**own).abs() > 0))

    def natural(self, position: list[Tensor], task: Task, owner: Tensor) -> dict[str, Tensor]:
        plain = [x.exp() if logged else x for x, logged in zip(position, self._is_logged, strict=True)]
        return super().natural(plain, task, owner)

    def position_of(self, values: dict[str, Tensor]) -> Tensor:
        return self._from_plain(super().position_of(values))

    def _start(self, draw: Tensor) -> Tensor:
        return self._from_plain(super()._start(draw))

    def _from_plain(self, position: Tensor) -> Tensor:
        return torch.clamp(torch.where(self._logged[:, None], position.log(), position), self.low, self.high)

    def _unit_masses(self, values: dict[str, Tensor], task: Task, grid: Grid, every: bool = False) -> dict[str, Tensor]:
        shared = any(c.is_mass and c.declaration.sharing for c in self.coordinates)
        return super()._unit_masses(values, task, self.frame.grid if shared else grid, every)


def prior_penalty(links: Links, chosen: Tensor, position: Tensor, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """−log prior of the chosen coordinates ``(rows,)``, with its gradient and the size of its curvature in each."""
    value, gradient, curvature = torch.zeros_like(position[0]), torch.zeros_like(position), torch.zeros_like(position)
    for k in (chosen & links.has_prior).nonzero()[:, 0].tolist():
        c = links.coordinates[k]
        assert c.declaration.prior is not None
        with recording_gradients():
            leaf = position[k].clone().requires_grad_()
            natural = leaf.exp() if is_in_logs(c) else leaf * unit[k]
            part, slope, bend = second_order(-c.declaration.prior.log_density(natural), [leaf])
        value, gradient[k], curvature[k] = value + part, slope[0], bend[0, 0].abs()
    return value, gradient, curvature
