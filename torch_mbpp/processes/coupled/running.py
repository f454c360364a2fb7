"""The filter on coupled streams, read stream by stream."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_mbpp._core.sources import pick
from torch_mbpp.observations import CountDistribution, GeneralisedPoisson, Poisson
from torch_mbpp.processes.coupled.system import Layout, system_of
from torch_mbpp.processes.filter import Filter
from torch_mbpp.processes.filter.system import System

if TYPE_CHECKING:
    from torch_mbpp.processes.coupled.model import Coupled


@dataclass(frozen=True)
class CoupledFilter(Filter):
    """Its moments hold the streams end to end; :meth:`by_stream` parts them.

    A counted stream has a mean and a variance for each of its intervals. A stream of event times has its intensity at
    each event and then its compensator's rise in each step, in the place of the means.

    Attributes:
        dispersion: ``None`` for Poisson counts about the mean. Otherwise ``dispersions`` has each counted stream's.
        in_turn: As in :class:`System`. The likelihood of all streams needs it.
        first: The counted streams in the order in which they are taken, if that is not the model's.
        is_exact: Take further steps wherever an outside rate jumps or bends, which a fit does without.
    """

    model: "Coupled"
    dispersions: Mapping[str, Tensor | float] = field(default_factory=dict)
    in_turn: bool = True
    first: Sequence[str] = ()
    is_exact: bool = False

    @cached_property
    def layout(self) -> Layout:
        streams = {name: self.model.stream(name) for name in (*self.first, *self.model.stream_names)}
        return Layout.of(self.model.kernel, streams, self.model.batches_of(self.batch), self.is_exact)

    def _system(self, factored: bool = False) -> System:
        return system_of(self.layout, None if self.dispersion is None else self.dispersions, self.eps, self.in_turn)

    def by_stream(self, values: Tensor) -> dict[str, Tensor]:
        """Moments or their derivatives, split along the last dimension."""
        steps, batches = self.layout.cells.grid.size, self.layout.batches
        sizes = [b.counts.shape[1] if b.events is None else b.events.times.shape[1] + steps for b in batches.values()]
        return dict(zip(batches, values.split(sizes, dim=-1), strict=True))

    @property
    def _steps(self) -> int:
        return self.layout.cells.grid.size

    def _values(self) -> dict[str, Tensor]:
        """A parameter's name has no space, so the dispersions' begin with one."""
        return self.model.values() | {f" {name}": x for name, x in self.dispersions.items() if isinstance(x, Tensor)}

    def _at(self, values: dict[str, Tensor]) -> "CoupledFilter":
        own = {name: value for name, value in values.items() if name[0] != " "}
        dispersions = {name: values.get(f" {name}", value) for name, value in self.dispersions.items()}
        return replace(self, model=self.model.given(parameters=own, validate=False), dispersions=dispersions)

    def _in_torch(self) -> Tensor:
        return self._read(super()._in_torch())

    def _compiled(self) -> Tensor:
        return self._read(super()._compiled())

    def _read(self, found: Tensor) -> Tensor:
        layout, parts = self.layout, []
        cells, by_stream = layout.cells, found.unflatten(2, (-1, len(layout.streams))).unbind(3)
        for (name, batch), moments in zip(layout.batches.items(), by_stream, strict=True):
            if name in layout.timed:
                intensity, masses = layout.timed[name].intensity_and_masses(moments[0])
                live = torch.arange(cells.grid.size, device=found.device) < cells.lengths[:, None]
                parts.append(torch.cat([intensity, masses.where(live, 0)], dim=1).expand(2, -1, -1))
            else:
                own = moments if cells.is_shared else torch.stack([pick(part, cells.last[name]) for part in moments])
                parts.append(own[..., batch.grid.lead :])
        return torch.cat(parts, dim=2)


def law_of(moments: Tensor, conditional: bool) -> CountDistribution:
    mean, variance = moments
    return GeneralisedPoisson(mean, variance.maximum(mean)) if conditional else Poisson(mean)
