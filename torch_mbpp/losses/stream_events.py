"""PP-LL of coupled streams that are all seen as event times: the sum of each stream's own."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import row_gradients, sparse_row_jacobian
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses.objective import Expansion, counted_streams
from torch_mbpp.processes import Coupled, Process
from torch_mbpp.processes.coupled.events import EventStreams


def check_event_streams(model: Process, batch: Batch, endogenous: bool) -> None:
    if not isinstance(model, Coupled):
        raise InputError(f"The data have the streams {list(batch.streams)}, so the model must be Coupled.")
    if endogenous:
        raise InputError("Coupled streams have no endogenous likelihood. Give the immigrants as a stream of their own.")
    for name in counted_streams(model, batch):
        raise InputError(f"PPLLLoss needs event times, but stream {name!r} is counts. Use ConditionalLoss.")
    model.check_data(batch)


def stream_parts(model: Coupled, batch: Batch) -> list[Callable[[], Tensor]]:
    """The compensator, and then the surprise at the events. A part shares nothing that it works out with another."""

    def expected() -> Tensor:
        return _compensator(model, EventStreams(model, batch)).expand(len(batch))

    def surprise(blocks: list[tuple[str, slice]]) -> Tensor:
        streams = EventStreams(model, batch)
        return -torch.stack([_logs(streams, *block).sum(1).expand(len(batch)) for block in blocks]).sum(0)

    blocks = _blocks(model, EventStreams(model, batch))
    are_linear = all(block == slice(None) for _, block in blocks)
    return [expected, *(partial(surprise, run) for run in ([blocks] if are_linear else [[one] for one in blocks]))]


def expand_streams(model: Coupled, batch: Batch, leaves: Sequence[Tensor]) -> Expansion:
    """With the Fisher matrix Σ ∇λ·∇λᵀ/λ². Each stream's intensity depends on few of the leaves."""
    streams = EventStreams(model, batch)
    total = _compensator(model, streams).expand(len(batch))
    value, gradient = total.detach(), row_gradients(total, leaves)
    curvature = gradient.new_zeros(len(leaves), *gradient.shape)
    for block in _blocks(model, streams):
        logs = _logs(streams, *block).expand(len(batch), -1)
        value = value - logs.detach().sum(1)
        if columns := sparse_row_jacobian(logs, leaves):
            used, scores = torch.tensor(list(columns), device=logs.device), torch.stack(list(columns.values()), dim=1)
            gradient[used] -= scores.sum(2).T
            curvature[used[:, None], used] += (scores @ scores.mT).permute(1, 2, 0)
    return firm_expansion(value, gradient, curvature)


def firm_expansion(value: Tensor, gradient: Tensor, curvature: Tensor) -> Expansion:
    """The loss is linear in a ratio or a rate that explains no event. A little curvature lets a step take it to 0."""
    diagonal = curvature.diagonal()
    diagonal.copy_(torch.where(diagonal > 1e-12 * gradient.T**2, diagonal, 1e-3 * gradient.T**2))
    return Expansion(value, gradient, curvature)


def _compensator(model: Coupled, streams: EventStreams) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*map(streams.total, model.stream_names))).sum(0)[:, 0]


def _blocks(model: Coupled, streams: EventStreams) -> list[tuple[str, slice]]:
    return [(name, block) for name in model.stream_names for block in streams.blocks(name)]


def _logs(streams: EventStreams, name: str, block: slice) -> Tensor:
    intensity = streams.intensity(name, block)
    return intensity.clamp_min(torch.finfo(intensity.dtype).tiny).log()
