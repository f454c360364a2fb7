"""Losses on counts, over the streams of a coupled model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp.compensators.base import Linearisation
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.kernels.matrix import label_of
from torch_mbpp.losses import conditional
from torch_mbpp.losses.conditional import ConditionalLoss
from torch_mbpp.losses.criterion import CountLoss
from torch_mbpp.losses.objective import Expansion, Objective, Traits, counted_streams
from torch_mbpp.observations import CountDistribution
from torch_mbpp.parameters import Parametrised
from torch_mbpp.processes import Coupled, Process
from torch_mbpp.processes.base import events_of
from torch_mbpp.processes.coupled.running import CoupledFilter, law_of


class StreamsLoss(Objective):
    """The sum of a loss for each counted stream, and of the negative log-likelihood of any streams of event times.

    A fit makes one from any other loss, with a copy for each counted stream: hence names such as ``dispersion_views``.
    Under conditional losses the filter follows the counts. Under the paper's, the counted streams' mean given the event
    times stands in for them.

    Args:
        losses: By the stream's name. Either all are a :class:`ConditionalLoss`, or all a :class:`CountLoss`.
            Counts that end together are predicted in this order, each given those before it. Put rare streams first.

    Example:
        >>> list(StreamsLoss({"a": ConditionalLoss(dispersion=True), "b": ConditionalLoss()}).values())
        ['dispersion_a']
    """

    _takes_streams = True

    def __init__(self, losses: Mapping[str, Objective]) -> None:
        super().__init__()
        if not isinstance(losses, Mapping) or not losses:
            raise InputError("losses must be a dict with a loss for each counted stream.")
        for loss in losses.values():
            if not isinstance(loss, ConditionalLoss | CountLoss) or loss.endogenous:
                raise InputError(f"Coupled streams of counts cannot use {type(loss).__name__}. Use ConditionalLoss.")
        if len({loss.mean_only for loss in losses.values()}) > 1:
            raise InputError("The conditional loss must be that of all the counted streams, or of none.")
        self._names = list(losses)
        for place, loss in enumerate(losses.values()):
            self.add_module(f"loss_{place}", loss)

    @property
    def losses(self) -> dict[str, Any]:
        return dict(self._held())

    @property
    def mean_only(self) -> bool:  # type: ignore[override]
        return self.losses[self._names[0]].mean_only

    @property
    def half_life(self) -> float | None:
        return min(filter(None, (getattr(loss, "half_life", None) for loss in self.losses.values())), default=None)

    def traits(self, model: Process | None = None) -> Traits:
        parts = [loss.traits() for loss in self.losses.values()]
        lasting = any(part.lasting_scores for part in parts)
        return Traits(self.mean_only, all(part.is_likelihood for part in parts), False, lasting, None)

    def check_data(self, model: Process, batch: Batch) -> None:
        if not isinstance(model, Coupled):
            raise InputError(f"StreamsLoss is for a Coupled model, not {type(model).__name__}.")
        model.check_data(batch)
        counted = counted_streams(model, batch)
        if set(counted) != set(self._names):
            raise InputError(f"There are losses for {self._names}, but the counted streams are {counted}.")

    def footprint(self, model: Process, batch: Batch) -> int:
        run = self.filter(model, batch)
        events = sum(events_of(timed.batch).times.shape[1] for timed in run.layout.timed.values())
        return (
            (run.layout.cells.grid.size + events) * len(run.layout.streams) * (4 if model.kernel.is_exponential else 16)
        )

    def filter(self, model: Process, batch: Batch) -> CoupledFilter:
        assert isinstance(model, Coupled)
        eps = min(loss.eps for loss in self.losses.values())
        if self.mean_only:
            return CoupledFilter(model, batch, False, None, eps, first=self._names)
        dispersions = {name: loss.values().get("dispersion", 0.0) for name, loss in self.losses.items()}
        return CoupledFilter(model, batch, False, 0.0, eps, dispersions, first=self._names)

    def predict_streams(self, model: Process, batch: Batch, in_turn: bool = False) -> dict[str, CountDistribution]:
        """What the loss expects of each counted stream. ``in_turn`` is as in :meth:`Coupled.predict_streams`."""
        counted, _ = self._parts(replace(self.filter(model, batch), in_turn=in_turn))
        return {name: loss.predict(*rest) for name, (loss, *rest) in counted.items()}

    def predict(self, model: Process, batch: Batch) -> CountDistribution:
        """Of the first counted stream, whose counts are the batch's."""
        laws = self.predict_streams(model, batch)
        return next(laws[name] for name in batch.streams or laws if name in laws)

    def log_likelihood(self, model: Process, batch: Batch) -> Tensor | None:
        if not self.traits().is_likelihood:
            return None
        counted, timed = self._parts(self.filter(model, batch))
        parts = [loss.log_likelihood(*rest) for loss, *rest in counted.values()]
        return _total([*parts, *(-part.loss() for part in timed)])

    def expand(
        self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int, rescale: bool
    ) -> Expansion:
        """Fisher scoring, from the filter's own derivatives."""
        if not self._has_derivatives(model):
            return super().expand(model, batch, leaves, kernel_leaves, rescale)
        counted, timed = self._parts(self.filter(model, batch), leaves)
        parts = [part.expansion() for part in timed]
        for loss, known, own in counted.values():
            if self.mean_only:
                parts.append(loss.expand(known, own, leaves, kernel_leaves, False))
            else:
                parts.append(conditional.expansion(known.moments, known.slopes, own))
        value, gradient, curvature = map(_total, zip(*((p.value, p.gradient, p.curvature) for p in parts), strict=True))
        return Expansion(value, gradient, curvature)

    def interval_scores(self, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> Tensor | None:
        """By the filter's steps, so that errors which streams make at one time count together."""
        if not self._has_derivatives(model):
            return None
        run = self.filter(model, batch)
        counted, timed = self._parts(run, leaves)
        total = leaves[0].new_zeros(len(leaves), len(batch), run.layout.cells.grid.size)
        for name, (loss, known, own) in counted.items():
            if self.mean_only:
                sensitivity = loss.count_sensitivity(known, own, leaves, 0)
                scores = sensitivity * (known.moments[0] - own.counts).where(own.mask, 0)
            else:
                scores = conditional.interval_scores(known.moments, known.slopes, own)
            total.scatter_add_(2, run.layout.cells.last[name][:, own.grid.lead :].expand_as(scores), scores)
        return sum((part.scores() for part in timed), total)

    def by_step(self, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """For losses on the mean, what the variance of their gradient is made of.

        Returns:
            How each tally moves the gradient, ``(leaves, series, streams, steps)``; the unseen events that are expected
            there, ``(series, streams, steps)``; and the variance from the event times' own noise.
        """
        run = self.filter(model, batch)
        (counted, timed), cells = self._parts(run, leaves), run.layout.cells
        pulls = [part.by_masses / part.masses.clamp_min(run.eps) for part in timed]
        events = [torch.zeros_like(part.masses) for part in timed]
        for name in list(run.layout.streams)[len(timed) :]:
            loss, known, own = counted[name]
            lead, inside = (own.grid.lead, 0), cells.inside[name].expand(len(batch), -1)
            live = cells.grid.edges[:, 1:] <= own.grid.end * (1 + 1e-12)
            pull = pad(loss.count_sensitivity(known, own, leaves, 0), lead)
            pulls.append(pull.gather(2, inside.expand(len(leaves), -1, -1)).where(live, 0))
            mean = pad(known.moments[0][:, None], lead, "replicate")[:, 0].gather(1, inside)
            events.append((mean * cells.share(name, own.grid)).where(live, 0))
        own_noise = sum((part.expansion().curvature for part in timed), leaves[0].new_zeros(1, 1, 1))
        return torch.stack(pulls, dim=2), torch.stack(events, dim=1), own_noise

    def _objective(self, model: Process, batch: Batch) -> Tensor:
        counted, timed = self._parts(self.filter(model, batch))
        parts = [loss.objective(*rest, validate=False) for loss, *rest in counted.values()]
        return _total([*parts, *(part.loss() for part in timed)])

    def _has_derivatives(self, model: Process) -> bool:
        usual = (ConditionalLoss.expand, CountLoss.expand)
        return model.has_fast_paths and all(type(loss).expand in usual for loss in self.losses.values())

    def _parts(
        self, run: CoupledFilter, leaves: Sequence[Tensor] = ()
    ) -> tuple[dict[str, tuple[Any, "_Predicted", Batch]], list["_EventTimes"]]:
        """From one run of the filter: each counted stream's loss, predictions and data; and the event times."""
        found, by_leaves = run.linearised(leaves) if leaves else (run.moments(), None)
        moments, layout = run.by_stream(found), run.layout
        slopes = run.by_stream(found.new_empty(0, *found.shape) if by_leaves is None else by_leaves)
        counted = {
            name: (loss, _Predicted(moments[name], slopes[name]), layout.batches[name].replace(drivers={}, past={}))
            for name, loss in self.losses.items()
        }
        return counted, [
            _EventTimes(moments[name][0], slopes[name][:, 0], events_of(timed.batch).sizes > 0, timed.steps)
            for name, timed in layout.timed.items()
        ]

    def _held(self) -> list[tuple[str, Any]]:
        return list(zip(self._names, self._modules.values(), strict=False))

    def _names_below(self) -> dict[tuple[Parametrised, str], str | None]:
        return self._labelled([(loss, label_of(name)) for name, loss in self._held()])


def _total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


class _Predicted(Process):
    """One stream's predictions, in the place of a model for that stream's loss."""

    has_fast_paths = True

    def __init__(self, moments: Tensor, slopes: Tensor) -> None:
        super().__init__()
        self.moments, self.slopes = moments, slopes

    def predict(
        self, batch: Batch, endogenous: bool = False, *, conditional: bool = False, **_: Any
    ) -> CountDistribution:
        return law_of(self.moments, conditional)

    def linearise(self, batch: Batch, endogenous: bool, leaves: Sequence[Tensor], kernel_leaves: int) -> Linearisation:
        lead = batch.grid.lead, 0
        return Linearisation(pad(self.moments[0], lead), pad(self.slopes[:, 0], lead), None)


class _EventTimes:
    """The likelihood of a stream's event times, from its intensity at each and its compensator by steps."""

    def __init__(self, values: Tensor, slopes: Tensor, is_event: Tensor, steps: Tensor) -> None:
        count, self.steps = is_event.shape[1], steps
        self.intensity = values[:, :count].where(is_event, 1).clamp_min(torch.finfo(values.dtype).tiny ** 0.25)
        self.masses, self.by_masses = values[:, count:], slopes[..., count:]
        self.by_logs = slopes[..., :count].where(is_event, 0) / self.intensity

    def loss(self) -> Tensor:
        return self.masses.sum(1) - self.intensity.log().sum(1)

    def scores(self) -> Tensor:
        return self.by_masses.scatter_add(2, self.steps.expand_as(self.by_logs), -self.by_logs)

    def expansion(self) -> Expansion:
        by_series = self.by_logs.transpose(0, 1)
        return Expansion(self.loss(), self.scores().sum(2), (by_series @ by_series.mT).permute(1, 2, 0))
