"""Simulating streams that excite each other."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.terms import anywhere
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.processes import Coupled
from torch_mbpp.simulation._draws import Draws, Events, by_series, joined
from torch_mbpp.simulation._factors import Factors, along, draw_factors
from torch_mbpp.simulation._immigrants import sample_immigrants
from torch_mbpp.simulation._marks import Marking
from torch_mbpp.simulation._offspring import children_sampler
from torch_mbpp.simulation.realisation import Part, Realisation

if TYPE_CHECKING:
    import pandas as pd


class CoupledRealisation:
    """The events of each stream, as :func:`simulate` returns them for a :class:`~torch_mbpp.Coupled` model.

    Example:
        >>> import torch_mbpp as mb
        >>> sample = mb.simulate(mb.Coupled(mb.KernelMatrix(["views", "tweets"])), end=30, series=5)
        >>> sample.counts([0, 10, 20, 30]).shape, sample.observe({"views": range(31)}).stream("tweets").has_event_times
        (torch.Size([5, 2, 3]), True)
    """

    def __init__(self, streams: Mapping[str, Realisation]) -> None:
        self._streams = dict(streams)

    def __len__(self) -> int:
        return len(self.stream(self.stream_names[0]))

    def __repr__(self) -> str:
        return f"CoupledRealisation({len(self)} series, streams={self.stream_names})"

    @property
    def stream_names(self) -> list[str]:
        return list(self._streams)

    def stream(self, name: str) -> Realisation:
        """One stream's events. Its offspring have their parents in any stream."""
        if name not in self._streams:
            raise InputError(f"The simulation has no stream {name!r}. Its streams are {self.stream_names}.")
        return self._streams[name]

    def counts(self, edges: Any, part: Part = "all") -> Tensor:
        """Events in each interval, ``(series, streams, intervals)``."""
        return torch.stack([stream.counts(edges, part) for stream in self._streams.values()], dim=1)

    def observe(self, edges: Any = None) -> Panel:
        """The streams as data, ready for :func:`~torch_mbpp.fit`.

        Args:
            edges: The intervals that every stream is counted in; or ``{name: edges}``, where a stream that is left
                out is seen as event times. By default all are.
        """
        cuts = edges if isinstance(edges, Mapping) else dict.fromkeys(self._streams, edges)
        for name in cuts:
            self.stream(name)
        return Panel.from_streams(
            {
                name: own.observe("A" if cuts.get(name) is None else "D", cuts.get(name))
                for name, own in self._streams.items()
            }
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row per event: ``id``, ``time``, whether it is an ``immigrant``, and its ``stream``."""
        import pandas as pd

        table = pd.concat([stream.to_frame().assign(stream=name) for name, stream in self._streams.items()])
        return table.sort_values(["id", "time"], kind="stable", ignore_index=True)


def simulate_streams(model: Coupled, window: Grid, series: int, draws: Draws) -> CoupledRealisation:
    """By clusters: each generation of every stream has children in every other."""
    names = model.stream_names
    factors = {name: draw_factors(model.stream(name), window, series, draws) for name in names}
    immigrants = {name: _immigrants(model, name, factors[name], window, series, draws) for name in names}
    samplers = {
        (source, target): children_sampler(model.kernel.entry(source, target), window, series, draws, factors[target])
        for source, target in model.kernel.ratio_names
    }
    markings = {name: Marking(own, series, draws) for name in names if (own := model.stream(name).marks) is not None}
    none = Events(np.zeros(0, np.int64), np.zeros(0))
    parents, born = immigrants, {name: [none] for name in names}
    while any(len(events.times) for events in parents.values()):
        children = {name: [none] for name in names}
        sizes = {name: marking.draw(parents[name].series) for name, marking in markings.items()}
        for (source, target), sample in samplers.items():
            if len(parents[source].times):
                children[target].append(sample(parents[source], sizes.get(source)))
        parents = {name: by_series(joined(parts), series) for name, parts in children.items()}
        for name, events in parents.items():
            born[name].append(events)
    ends = np.broadcast_to(window.end[:, 0].cpu().numpy(), series)
    paths = {name: own and Factors(*(path.cpu() for path in own)) for name, own in factors.items()}
    marks = {name: marking.by_part(len(immigrants[name].times)) for name, marking in markings.items()}
    return CoupledRealisation(
        {name: Realisation(immigrants[name], joined(born[name]), ends, paths[name], marks.get(name)) for name in names}
    )


def _immigrants(model: Coupled, name: str, factors: Factors | None, window: Grid, series: int, draws: Draws) -> Events:
    stream = model.stream(name)
    stream.exogenous.check_accuracy(window)
    if factors is None:
        return sample_immigrants(anywhere(stream.source_terms(window), window), window, series, draws)
    cells = Grid(factors.edges, 0, False, None)
    return sample_immigrants(anywhere(along(stream, factors).source_terms(cells), cells), window, series, draws)
