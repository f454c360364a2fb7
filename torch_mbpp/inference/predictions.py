"""A fitted task's values for one batch. Results, Lightning and the run folder's tables all take them from here."""

import torch
from torch import Tensor

from torch_mbpp._core.sources import Steps
from torch_mbpp.data import Batch
from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.exogenous import Driver
from torch_mbpp.fitting.status import FAILED, NO_DATA
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import ForecastRule, forecast
from torch_mbpp.forecasting.rules import require_counts
from torch_mbpp.forecasting.streams import StreamsAhead
from torch_mbpp.inference.sampling import noisy_filter
from torch_mbpp.processes import Coupled


def predicted_counts(task: Task, batch: Batch) -> Tensor:
    """What the loss expects of each training count, with NaN on padding."""
    if not batch.streams or batch.events is not None:
        require_counts(task.model, batch)
    mean = torch.full_like(batch.counts, torch.nan)
    at_once = max(1, 2**20 // task.loss.footprint(task.model, batch))
    for rows in torch.arange(len(batch), device=mean.device).split(at_once):
        own = task.take(rows)
        mean[rows] = own.loss.predict(own.model, batch.take(rows)).mean
    return torch.where(torch.arange(mean.shape[1], device=mean.device) < batch.lengths[:, None], mean, torch.nan)


def predicted_future(task: Task, batch: Batch, rule: ForecastRule) -> Tensor:
    ends = batch.ahead.edges[:, -1]
    for part in task.model.parametrised_parts():
        seen = part.observation() if isinstance(part, Driver) and part.name not in batch.drivers else None
        if isinstance(seen, Steps) and bool((seen.edges[:, -1] < ends * (1 - 1e-12)).any()):
            message = f"The model's own LHPP ends at time {seen.edges[:, -1].min():g}, and is taken as 0 after that."
            warn(message, DataWarning)
    return task_forecast(task, batch, rule)


def task_forecast(task: Task, batch: Batch, rule: ForecastRule) -> Tensor:
    """Of coupled streams, that of the leading one."""
    if isinstance(task.model, Coupled):
        if rule not in ("model", "paths") or any(own.events is not None for own in batch.streams.values()):
            raise InputError("A batch of streams is forecast by the rule 'model', from counts. Use result.forecast.")
        dispersions = task.loss.filter(task.model, batch).dispersions  # type: ignore[attr-defined]
        return next(iter(StreamsAhead(task.model, batch, dispersions).means().values()))
    run = noisy_filter(task, task, batch) if rule == "paths" else task.loss.filter(task.model, batch)
    dispersion = run.dispersion
    return forecast(task.model, batch, rule, task.loss.endogenous, dispersion=0.0 if dispersion is None else dispersion)


def without_unfitted(values: Tensor, status: Tensor, batch: Batch) -> Tensor:
    """NaN for series about which the model knows nothing."""
    unknown = (status == FAILED) | ((status == NO_DATA) & ~batch.mask.any(1))
    return torch.where(unknown.reshape(-1, *[1] * (values.ndim - 1)), torch.nan, values)
