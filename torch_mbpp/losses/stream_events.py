"""PP-LL of coupled streams that are all seen as event times: the sum of each stream's own."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import row_gradients, sparse_row_jacobian
from torch_mbpp._core.sources import Impulses
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses.objective import Expansion
from torch_mbpp.processes import Coupled, Process
from torch_mbpp.processes.coupled.events import EventStreams


def check_event_streams(model: Process, batch: Batch, endogenous: bool) -> None:
    if not isinstance(model, Coupled):
        raise InputError(f"The data have the streams {list(batch.streams)}, so the model must be Coupled.")
    if set(model.stream_names) != set(batch.streams):
        raise InputError(
            f"The model has the streams {model.stream_names}, but the data have {list(batch.streams) or 'none'}. "
            "Give a panel for each, with Panel.from_streams."
        )
    if endogenous:
        raise InputError("Coupled streams have no endogenous likelihood. Give the immigrants as a stream of their own.")
    for name, own in batch.streams.items():
        stream = model.stream(name).on(own)
        if own.events is None:
            raise InputError(f"PPLLLoss needs event times, but stream {name!r} is counts. Use ConditionalLoss.")
        if stream.reporting is not None:
            raise InputError(f"Reporting acts on counts, but stream {name!r} is event times. Leave it out.")
        if not torch.allclose(own.grid.end, batch.grid.end, rtol=1e-12, atol=0):
            raise InputError(
                f"Stream {name!r} was observed up to another time than {next(iter(batch.streams))!r}, so some events "
                "would have unseen parents. End all streams at the earliest of their ends."
            )
        impulses = [term for term in stream.timed_terms(own.grid) if isinstance(term.source, Impulses)]
        if any(term.weight.requires_grad or bool(term.weight.any()) for term in impulses):
            raise InputError(
                f"The exogenous function of stream {name!r} holds impulses, where the intensity is infinite. Give "
                "known events as a stream of their own; for Augmented, set gamma to 0 and freeze it."
            )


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
