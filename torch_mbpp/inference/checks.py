"""Checks of fit: residuals, probability integral transforms and information criteria."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.sources import Impulses
from torch_mbpp._core.tensors import constant
from torch_mbpp.data import Batch
from torch_mbpp.fitting.groups import ProblemBatch, problem_of
from torch_mbpp.fitting.task import Task
from torch_mbpp.losses import StreamsLoss
from torch_mbpp.observations import CountDistribution
from torch_mbpp.processes import Coupled
from torch_mbpp.processes.base import events_of, grid_through
from torch_mbpp.processes.coupled.events import EventStreams

LAGS = 10
BINS = 10
# A check fails below this p-value, or with a variance of the errors this many times too large or small.
_SIGNIFICANCE, _SPREAD = 0.01, 2.0


def rescaled_gaps(task: Task, batch: Batch) -> Tensor:
    """The compensator's increase from each event to the next, ``(series, events)``, with NaN on padding."""
    if isinstance(task.model, Coupled):
        return _gaps_by_stream(task.model, batch)[next(iter(batch.streams), task.model.stream_names[0])]
    events, model = events_of(batch), task.model.on(batch.binned(1))
    return _of_events(model.expected(grid_through(events.times, batch.grid), task.loss.endogenous, events), events)


def _gaps_by_stream(model: Coupled, batch: Batch) -> dict[str, Tensor]:
    streams, events = EventStreams(model, batch), {name: events_of(b) for name, b in model.batches_of(batch).items()}
    return {
        name: _of_events(streams.expected(name, grid_through(own.times, batch.grid)), own)
        for name, own in events.items()
    }


def _of_events(gaps: Tensor, events: Impulses) -> Tensor:
    return torch.where(events.sizes > 0, gaps[:, :-1], math.nan)


def residuals_and_pit(task: Task, batch: Batch, seed: int) -> tuple[Tensor, Tensor]:
    """Standardised residuals, and values that are uniform if the model holds. NaN where nothing was observed."""
    if batch.events is not None:
        return _from_gaps(rescaled_gaps(task, batch))
    return _from_counts(task.loss.predict(task.model, batch), batch, seed)


def _of_all_streams(task: Task, batch: Batch) -> tuple[Tensor, Tensor]:
    """End to end, with gaps that no lag spans. Beside counts, event times are left out."""
    if not isinstance(task.model, Coupled):
        return residuals_and_pit(task, batch, 0)
    if isinstance(task.loss, StreamsLoss):
        laws, batches = task.loss.predict_streams(task.model, batch), task.model.batches_of(batch)
        parts = [_from_counts(law, batches[name], seed) for seed, (name, law) in enumerate(laws.items())]
    else:
        parts = [_from_gaps(gaps) for gaps in _gaps_by_stream(task.model, batch).values()]
    residuals, pit = torch.cat([torch.nn.functional.pad(torch.stack(x), (0, LAGS), value=math.nan) for x in parts], 2)
    return residuals, pit


def _from_gaps(gaps: Tensor) -> tuple[Tensor, Tensor]:
    return gaps - 1, -torch.expm1(-gaps)


def _from_counts(law: CountDistribution, batch: Batch, seed: int) -> tuple[Tensor, Tensor]:
    predicted = law.on(batch.mask)
    mean, variance = predicted.mean, predicted.variance
    below, through = (predicted.below(batch.counts.round() + step) for step in (0, 1))
    # One stream of numbers, entered at each series' own place, so that batches do not matter.
    stream = constant(np.random.default_rng(seed).random(65537), mean)
    places = (batch.rows[:, None] * 7919 + torch.arange(mean.shape[1], device=mean.device)) % len(stream)
    results = (batch.counts - mean) / variance.sqrt(), torch.lerp(below, through, stream[places]).clamp(0, 1)
    return torch.where(batch.mask, results[0], math.nan), torch.where(batch.mask, results[1], math.nan)


def autocovariances(residuals: Tensor, lags: int) -> Tensor:
    """Sums of products at lags 0 to ``lags`` about each series' mean, ``(series, lags + 1)``."""
    centred = torch.nn.functional.pad((residuals - residuals.nanmean(1, keepdim=True)).nan_to_num(0), (lags, 0))
    return torch.stack([(centred[:, lag:] * centred[:, : centred.shape[1] - lag]).sum(1) for lag in range(lags + 1)], 1)


@torch.no_grad()
def check(task: Task, group: ProblemBatch, free: float) -> dict[str, Tensor]:
    """The columns of ``FitResult.checks``, pooled over each problem's series, for ``free`` parameters."""
    batch, owner = group.batch, problem_of(group.members)

    def pooled(values: Tensor) -> Tensor:
        return values.new_zeros(len(group.problems), *values.shape[1:]).index_add(0, owner, values)

    residuals, pit = _of_all_streams(task, batch)
    seen = (~residuals.isnan()).double()
    count, products = pooled(seen.sum(1)), pooled(autocovariances(residuals, LAGS))
    correlations = products[:, 1:] / products[:, :1]
    lags = torch.arange(1, LAGS + 1, device=count.device)
    box = count * (count + 2) * (correlations**2 / (count[:, None] - lags)).sum(1)
    bins = (pit.nan_to_num(0) * BINS).long().clamp_max(BINS - 1)
    histogram = pooled(seen.new_zeros(len(seen), BINS).scatter_add(1, bins, seen))
    unevenness = (histogram - count[:, None] / BINS).square().sum(1) * BINS / count

    likelihood = task.loss.log_likelihood(task.model, batch)
    total = count * math.nan if likelihood is None else pooled(likelihood)
    return {
        "observations": count,
        "residual_variance": pooled(residuals.square().nansum(1)) / count,
        "autocorrelation": correlations[:, 0],
        "autocorrelation_p": torch.where(count > 2 * LAGS, _chi_square_tail(box, LAGS), math.nan),
        "uniformity_p": torch.where(count >= 3 * BINS, _chi_square_tail(unevenness, BINS - 1), math.nan),
        "log_likelihood": total,
        "aic": 2 * free - 2 * total,
        "bic": free * count.log() - 2 * total,
    }


def outcomes(values: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Of the errors' size, pattern and shape: whether there were enough observations, and whether the check passes."""
    variance, pattern, shape = (values[key] for key in ("residual_variance", "autocorrelation_p", "uniformity_p"))
    size = (values["observations"] >= 20) & ~np.isnan(variance), (variance >= 1 / _SPREAD) & (variance <= _SPREAD)
    return [size, *((~np.isnan(p), p >= _SIGNIFICANCE) for p in (pattern, shape))]


def fails(values: Mapping[str, Tensor]) -> Tensor:
    """Whether any check fails, from the columns of :func:`check`."""
    found = outcomes({name: column.cpu().numpy() for name, column in values.items()})
    return torch.from_numpy(np.any([made & ~passed for made, passed in found], 0)).to(values["observations"].device)


def _chi_square_tail(statistic: Tensor, freedom: int) -> Tensor:
    return torch.special.gammaincc(torch.full_like(statistic, freedom / 2), statistic / 2)
