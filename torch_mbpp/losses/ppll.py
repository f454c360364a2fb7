"""The point-process log-likelihood of event times."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_mbpp._core.checks import is_transformed
from torch_mbpp._core.sources import Impulses
from torch_mbpp._core.tensors import as_tensor, refuse
from torch_mbpp._core.terms import Term, first_burst, total_masses
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses._orphans import first_immigrant_time, warn_of_orphans
from torch_mbpp.losses.objective import Compiled, Expansion, Objective
from torch_mbpp.losses.stream_events import check_event_streams, expand_streams, stream_parts
from torch_mbpp.processes import Coupled, Hawkes, Process
from torch_mbpp.processes.base import events_of

EventReduction = Literal["sum", "mean", "series"]


class PPLLLoss(Objective):
    """PP-LL = Λ(T) − Σ log λ(tᵢ), the whole negative log-likelihood of event times, for a Hawkes process or an MBPP.

    For :class:`~torch_mbpp.Coupled` streams that are all event times, it is the sum over the streams.

    Time and memory are linear in the number of events for the exponential kernel. Other kernels work through
    pairs of events block by block, in bounded memory.

    In a Hawkes process, a frozen impulse at time 0 stands for the events at that time, such as the post that starts a
    cascade. They are given, not scored.

    Args:
        reduction: ``"sum"`` or ``"mean"`` over series, or ``"series"`` for a value each.
    """

    def __init__(self, reduction: EventReduction = "sum") -> None:
        super().__init__()
        if reduction not in get_args(EventReduction):
            raise InputError(f"reduction must be one of {list(get_args(EventReduction))}, not {reduction!r}.")
        self.reduction = reduction

    def forward(self, intensity: Tensor, compensator: Any, mask: Any = None) -> Tensor:
        """From the intensity at each event ``(..., events)`` and the compensator at the window's end ``(...)``."""
        intensity = as_tensor(intensity, "intensity")
        total = as_tensor(compensator, "compensator").to(intensity)
        kept = torch.ones_like(intensity) if mask is None else as_tensor(mask, "mask").to(intensity)
        if kept.shape != intensity.shape or total.numel() not in (1, intensity.shape[:-1].numel()):
            raise InputError(
                f"intensity {tuple(intensity.shape)} needs a mask of the same shape, not {tuple(kept.shape)}, and one "
                f"compensator value per series, not {tuple(total.shape)}."
            )
        intensity = torch.where(kept != 0, intensity, 1)
        remedy = "The model gives that event no chance: add a background, or an immigrant before it."
        refuse(~(intensity > 0), intensity, "The intensity at every event must be above 0", remedy)
        losses = _unless_overflowed(total.squeeze(), -intensity.log().sum(-1))
        return losses if self.reduction == "series" else losses.sum() if self.reduction == "sum" else losses.mean()

    def check_data(self, model: Process, batch: Batch) -> None:
        if batch.streams or isinstance(model, Coupled):
            check_event_streams(model, batch, self.endogenous)
            return
        if batch.events is None:
            raise InputError(
                f"{type(self).__name__} needs event times, from Panel.from_events. For counts use ICLLLoss."
            )
        if model.is_discrete:
            raise InputError(
                "method='hip' has no intensity between whole times. Use method='volterra' for event times."
            )
        terms = model.on(batch).source_terms(batch.grid)
        if self.endogenous:
            orphans = batch.events.sizes * (batch.events.times <= first_immigrant_time(terms, batch.grid))
            warn_of_orphans(orphans.sum(1), batch)
        elif any(_is_unscorable(term, model) for term in terms):
            raise InputError(
                "The exogenous function holds impulses, where the intensity is infinite. For observed immigrants use "
                "EndogenousPPLLLoss; for Augmented, set gamma to 0 and freeze it; for a cascade, freeze the impulse."
            )
        elif bool(first_burst(terms, batch.grid).any()):
            _check_seeds(terms, batch)

    def _objective(self, model: Process, batch: Batch) -> Tensor:
        first, *blocks = self._parts(model, batch)
        if len(blocks) > 1 and torch.is_grad_enabled() and not is_transformed():
            # Each block is computed again in the backward pass instead of being kept.
            blocks = [partial(checkpoint, block, use_reentrant=False, preserve_rng_state=False) for block in blocks]
        return _unless_overflowed(first(), sum(block() for block in blocks))

    def log_likelihood(self, model: Process, batch: Batch) -> Tensor:
        return -self._objective(model.on(batch), batch)

    def footprint(self, model: Process, batch: Batch) -> int:
        return sum(Objective.footprint(self, model, own) for own in batch.streams.values() or [batch])

    def expand(
        self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int, rescale: bool
    ) -> Expansion:
        if isinstance(model, Coupled):
            return expand_streams(model, batch, leaves)
        return super().expand(model, batch, leaves, kernel_leaves, rescale)

    def _is_mean_only(self, model: Process | None) -> bool:
        return super()._is_mean_only(model) and not isinstance(model, Coupled)

    def _compiled(self) -> Compiled:
        return None if self.endogenous else "events"

    def _pieces(self, model: Process, batch: Batch) -> list[Callable[[], Tensor]]:
        return self._parts(model, batch)

    def _parts(self, model: Process, batch: Batch) -> list[Callable[[], Tensor]]:
        if isinstance(model, Coupled):
            return stream_parts(model, batch)
        window, events = batch.grid, events_of(batch)
        scored = events.sizes > 0
        if self.endogenous:
            scored = scored & (events.times > first_immigrant_time(model.source_terms(window), window))
            given = torch.zeros_like(window.end)
        else:
            given = first_burst(model.source_terms(window), window).detach()
            scored = scored & ((events.times > 0) | (given == 0))

        def expected() -> Tensor:
            return (model.expected(window, self.endogenous, events).sum(1) - given[:, 0]).expand(len(batch))

        def surprise(block: slice, intensity: Callable[[], Tensor]) -> Tensor:
            return -torch.where(scored[:, block], intensity(), 1).clamp_min(torch.finfo(model.dtype).tiny).log().sum(1)

        return [expected, *(partial(surprise, *block) for block in model.event_blocks(batch, self.endogenous))]


def _is_unscorable(term: Term, model: Process) -> bool:
    if not isinstance(term.source, Impulses):
        return False
    is_seed = term.source.at_origin and isinstance(model, Hawkes)
    return term.weight.requires_grad or (not is_seed and bool(term.weight.any()))


def _check_seeds(terms: list[Term], batch: Batch) -> None:
    """Without a background, nothing can explain a first event after time 0."""
    events, flowing = events_of(batch), [term for term in terms if not isinstance(term.source, Impulses)]
    if any(term.weight.requires_grad or bool(total_masses([term], batch.grid).any()) for term in flowing):
        return
    for row in ((events.times[:, 0] > 0) & (events.sizes[:, 0] > 0)).nonzero()[:1, 0]:
        raise InputError(
            f"A cascade starts with an event at time 0, but the first of series number {int(batch.rows[row]) + 1} is "
            f"at {events.times[row, 0]:g}. Add the one that started it, set --origin to its time, or fit a background."
        )


def _unless_overflowed(compensator: Tensor, surprise: Tensor | int) -> Tensor:
    """Their sum. An infinite compensator outgrows the logarithm of any intensity."""
    return torch.where(compensator.isposinf(), compensator, compensator + surprise)


class EndogenousPPLLLoss(PPLLLoss):
    """PP-LL of the offspring's times under the endogenous intensity.

    An offspring that no immigrant precedes is impossible under the model: it is reported and not scored.
    """

    endogenous = True
