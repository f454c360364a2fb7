"""Held-out counts, each scored given all those before it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import log_score, rps
from torch_mbpp.inference.trajectory import long_frame
from torch_mbpp.observations import CountDistribution, GeneralisedPoisson
from torch_mbpp.processes import MBPP
from torch_mbpp.processes.mbpp import APPROXIMATE_METHODS

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("observed", "mean", "log_score", "rps")


def check_one_step(task: Task, panel: Panel, train: int | None) -> None:
    if panel.has_event_times:
        raise InputError("One-step scores are of counts. Count the events into intervals first.")
    if train is None or train >= panel.lengths.max():
        raise InputError("No count comes after the training window. Hold some out with train.")
    if isinstance(task.model, MBPP) and task.model.method in APPROXIMATE_METHODS:
        raise InputError(f"One-step scores are of the exact process, not method={task.model.method!r}. Use 'auto'.")


def given_the_past(task: Task, batch: Batch, training: Tensor) -> CountDistribution:
    """The distribution of each count of a whole batch. ``training`` marks those that the fit saw."""
    if not task.loss.mean_only:
        return task.loss.predict(task.model, batch)
    law = task.model.predict(batch, task.loss.endogenous, conditional=True)
    return GeneralisedPoisson(law.mean, law.variance * error_factor(law, batch.counts, training & batch.mask))


def error_factor(law: CountDistribution, counts: Tensor, seen: Tensor) -> Tensor:
    """How many times too small the variances were on the counts ``seen``, ``(series, 1)``. A loss on the mean
    learns no noise, so this stands in."""
    seen = seen & (law.mean > 1e-6)
    errors = torch.where(seen, (counts - law.mean) ** 2 / law.variance, 0)
    return (errors.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True)).nan_to_num(1).clamp_min(1)


def scored(law: CountDistribution, counts: Tensor, held_out: Tensor) -> Tensor:
    """``COLUMNS`` along the last dimension but one, with NaN where no count is ``held_out``."""
    observed, law = counts.where(held_out, torch.nan), law.on(held_out)
    return torch.stack(
        [observed, law.mean.where(held_out, torch.nan), log_score(law, observed), rps(law, observed)], -2
    )


def one_step_frame(panel: Panel, batch: Batch, scores: Tensor, fitted: Tensor) -> "pd.DataFrame":
    """The rows of :func:`scored`, indexed by series. A series that is not ``fitted`` keeps only what was observed."""
    columns = {name: scores[:, k].where(fitted[:, None] | (k == 0), torch.nan) for k, name in enumerate(COLUMNS)}
    return long_frame(panel, batch, columns).dropna(subset="observed")


@torch.no_grad()
def one_step_of(task: Task, panel: Panel, batch: Batch, train: int, fitted: Tensor) -> "pd.DataFrame":
    """For a batch of whole series, with which the task is lined up."""
    training = torch.arange(batch.counts.shape[1], device=batch.counts.device) < train
    law = given_the_past(task, batch, training)
    return one_step_frame(panel, batch, scored(law, batch.counts, batch.mask & ~training), fitted)
