"""Continuing coupled streams together: their means, and sample paths in which each draw excites all the streams."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.sources import pick
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting.future_drivers import step_of
from torch_mbpp.processes import Coupled
from torch_mbpp.processes.coupled.running import CoupledFilter
from torch_mbpp.processes.filter.carried import Carried
from torch_mbpp.processes.filter.dice import Dice
from torch_mbpp.processes.filter.sampling import sample_reports
from torch_mbpp.processes.filter.system import System
from torch_mbpp.processes.filter.transfer import by_interval

#: ``{stream: {interval: events}}``, with intervals counted from 1 in the stream's own.
Extra = Mapping[str, Mapping[int, float]]


@dataclass(frozen=True)
class StreamsAhead:
    """A model that is lined up with a batch of counted streams, which has a horizon.

    Attributes:
        dispersions: Each stream's, as in the conditional loss.
        extra: A what-if: further outside events, which have offspring like any others.
    """

    model: Coupled
    batch: Batch
    dispersions: Mapping[str, Tensor | float] = field(default_factory=dict)
    extra: Extra = field(default_factory=dict)

    def means(self) -> dict[str, Tensor]:
        """``(series, steps)`` for each stream."""
        run = self._filter()
        return self._ahead({name: moments[0] for name, moments in run.by_stream(run.moments()).items()})

    @torch.no_grad()
    def paths(self, count: int, seed: int) -> dict[str, Tensor]:
        """``(paths, series, steps)`` for each stream."""
        run = self._filter()
        cells, batches = run.layout.cells, run.layout.batches
        ends = {name: pick(cells.last[name], self._places(name)) for name in batches}
        wanted = torch.zeros(len(self.batch), cells.grid.size, len(batches), dtype=torch.bool, device=self.model.device)
        for stream, steps in enumerate(ends.values()):
            wanted[..., stream].scatter_(1, steps, True)
        first = int(wanted.any(dim=(0, 2)).long().argmax())
        system, rows = run.system(), torch.arange(len(wanted))
        past, dice = Carried.until(system, 0 * rows + first), Dice(seed, self.batch.rows, count)
        drawn = sample_reports(system, past, rows[:, None].expand(-1, count), wanted[:, first:].flatten(1).cpu(), dice)
        drawn = drawn.to(wanted.device).transpose(0, 1).unflatten(2, (-1, len(ends)))
        found = {
            name: drawn[..., k].gather(2, (ends[name] - first).expand(count, -1, -1)) for k, name in enumerate(ends)
        }
        return {name: found[name] for name in self.batch.streams}

    def _places(self, name: str) -> Tensor:
        """Of the horizon's steps in the stream's grid."""
        own = self.batch.streams[name]
        return own.ahead.steps + own.ahead.grid.lead

    def _ahead(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: values[name].gather(1, own.ahead.steps) for name, own in self.batch.streams.items()}

    def _filter(self) -> "_WithExtra":
        added = {name: added_events(name, changes, self.batch.streams[name]) for name, changes in self.extra.items()}
        return _WithExtra(self.model, self.batch.through_horizon(), dispersions=self.dispersions, added=added)


def added_events(name: str, changes: Mapping[int, float], stream: Batch) -> Tensor:
    """A what-if on one stream, over its grid through the horizon."""
    future = stream.ahead
    added = stream.counts.new_zeros(len(stream), future.grid.size)
    for interval, amount in changes.items():
        if amount < 0:
            raise InputError(f"A what-if can only add events to the stream {name!r}, but it gives {amount:g}.")
        added.scatter_add_(1, future.steps + future.grid.lead, amount * step_of(name, interval, future).to(added))
    return added


@dataclass(frozen=True)
class _WithExtra(CoupledFilter):
    """``added`` are outside events on a stream's grid, to which no factor on the background applies."""

    added: Mapping[str, Tensor] = field(default_factory=dict)

    def _system(self, factored: bool = False) -> System:
        system, cells, batches = super()._system(), self.layout.cells, self.layout.batches
        if not self.added:
            return system
        nothing = system.inputs.new_zeros(len(self.batch), cells.grid.size)
        by_step = {
            name: cells.spread(name, x) * cells.share(name, batches[name].grid) for name, x in self.added.items()
        }
        events = torch.stack([by_step.get(name, 0) + nothing for name in batches], dim=2)
        effects = (events[..., None] * by_interval(system.effect, system.kind)).sum(2)[..., : system.inputs.shape[3]]
        given = system.given._replace(outside=system.given.outside + events.flatten(1))
        return replace(system, inputs=system.inputs + pad(effects[:, :, None], (0, 0, 0, 1)), given=given)
