"""Where each stream's events come from."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_mbpp._core.sources import Impulses, Steps
from torch_mbpp._core.terms import anywhere, total_masses
from torch_mbpp.data import Batch
from torch_mbpp.kernels import KernelMatrix
from torch_mbpp.modulation.base import cut_at
from torch_mbpp.observations.reporting import Reading
from torch_mbpp.processes._children import children_solver
from torch_mbpp.processes.base import events_of
from torch_mbpp.processes.coupled.stream import Stream


def split_by_source(
    kernel: KernelMatrix, streams: Mapping[str, Stream], batches: Mapping[str, Batch], predicted: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """See :meth:`Coupled.sources`. The streams hold their drivers, and ``predicted`` fills in missing counts."""
    parents = {name: _parents(streams[name], batch, predicted.get(name)) for name, batch in batches.items()}
    return {name: _of_target(kernel, name, streams[name], batch, parents) for name, batch in batches.items()}


def _parents(stream: Stream, batch: Batch, predicted: Tensor | None) -> Impulses | Steps:
    if predicted is None:
        return stream.parents(events_of(batch))
    grid, reading = batch.grid, Reading.exact(batch.counts)
    shares = (reading if stream.reporting is None else stream.reporting.read(reading, batch)).weights[..., 0]
    reports = torch.where(batch.mask, batch.counts, predicted)
    # Before the first edge, the first count's rate stands in.
    before = reports[:, :1] * grid.edges[:, : grid.lead + 1].diff() / batch.edges[:, :2].diff()
    events = torch.cat([before, reports], dim=1) / torch.where(shares > 0, shares, 1)
    return Steps(grid.edges, grid.without_padding(events), grid.spacing)


def _of_target(
    kernel: KernelMatrix, name: str, stream: Stream, batch: Batch, parents: Mapping[str, Impulses | Steps]
) -> Tensor:
    grid = cells = batch.grid
    terms = stream.source_terms(grid) if batch.events is None else stream.timed_terms(grid)
    if batch.events is not None and stream.branching is not None:
        cells = cut_at(grid, stream.branching.jumps(grid))
    factor = 1.0 if stream.branching is None else stream.branching.log_factor(cells).exp()
    parts = [total_masses(anywhere(terms, grid), grid)]
    for source, events in parents.items():
        if (source, name) not in kernel.ratio_names:
            parts.append(torch.zeros_like(parts[0]))
            continue
        own = events.aligned_with(cells) if isinstance(events, Steps) else events
        offspring = children_solver(kernel.entry(source, name), cells).offspring(own) * factor
        parts.append(offspring if cells is grid else offspring.sum(1, keepdim=True))
    whole = [grid.without_padding(part.expand(len(batch), -1)) for part in parts]
    return torch.stack(whole, dim=1)[..., grid.lead :]
