"""A fit that is a single step needs no ``Trainer``, whose import would take longer than the fit.

It leaves the checkpoint and the log that an ``MBPPModule`` would, so that it resumes and loads in the same way.
"""

import csv
from collections import OrderedDict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torch_mbpp.data import Panel
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.status import MAX_ITERATIONS
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import ForecastRule, last_week
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.predictions import predicted_future, without_unfitted
from torch_mbpp.training._contents import PARTS, RECORD, describe_parts, record_of, settings_of
from torch_mbpp.training._identity import Identity, digests
from torch_mbpp.training._loader import FORECASTS_AT_ONCE, holds_out
from torch_mbpp.training._scores import HeldOutScores

# The oldest release of Lightning that this package runs on, whose layout is written.
_LIGHTNING_VERSION = "2.6.0"


def is_one_step(task: Task, panel: Panel, train: int | None, batch_size: int, joint: bool) -> bool:
    """Series that are linked take many passes, each with a checkpoint."""
    is_linked = joint or (len(panel) > 1 and Links.of(task, len(panel)))
    return not is_linked and len(plan_batches(panel.workloads(train), batch_size)) == 1


def save_checkpoint(
    path: Path, template: Task, result: FitResult, fitter: Fitter, rule: ForecastRule, batch_size: int
) -> None:
    task, solution, panel = result.task, result.solution, result.data
    state = OrderedDict(status=solution.status, losses=solution.loss, iterations=solution.iterations)
    arguments = {name: value for name, value in asdict(fitter).items() if name not in ("warm_start", "batch_size")}
    checkpoint = {
        "epoch": 0,
        "global_step": 1,
        "pytorch-lightning_version": _LIGHTNING_VERSION,
        "state_dict": state | task.state_dict(prefix="task."),
        "optimizer_states": [],
        "lr_schedulers": [],
        "hparams_name": "kwargs",
        "hyper_parameters": arguments | {"forecast": rule, "joint": False},
        "MBPPDataModule": digests(panel, result.train, batch_size),
        "mbpp": settings_of(task, fitter, joint=False, by_gradient=False),
        PARTS: describe_parts(model=template.model, loss=template.loss),
        RECORD: record_of(Identity.of(panel, result.train), task.loss, by_gradient=False),
    }
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        torch.save(checkpoint, file)
    partial.replace(path)


def write_log(path: Path, result: FitResult, horizon: int, rule: ForecastRule) -> None:
    settled = (result.solution.status < MAX_ITERATIONS).double().mean().item()
    rows: list[dict[str, Any]] = [{"fitted": float(len(result)), "settled": settled}]
    if holds_out(result.data, result.train, horizon):
        rows.append(_held_out_scores(result, horizon, rule))
    rows = [{"epoch": 0, "step": 0} | row for row in rows]
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, sorted({name for row in rows for name in row}))
        writer.writeheader()
        writer.writerows(rows)


@torch.no_grad()
def _held_out_scores(result: FitResult, horizon: int, rule: ForecastRule) -> dict[str, float]:
    panel, scores = result.data, HeldOutScores()
    for rows in plan_batches(panel.workloads(result.train) + horizon, FORECASTS_AT_ONCE):
        batch = panel.batch(rows, train=result.train, horizon=horizon)
        forecast = predicted_future(result.task.take(batch.rows), batch, rule)
        forecast = without_unfitted(forecast, result.solution.status[batch.rows], batch)
        scores.add(forecast, last_week(batch), batch.ahead.observed)
    return {f"val_{name}": value for name, value in scores.pop().items()}
