"""A drift that series share ties them together. Solvers that take them apart are given the others' evidence."""

import copy

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.common import Common, evidence_in
from torch_mbpp.fitting.task import Task
from torch_mbpp.modulation.drift import shared_drift


def is_tied(task: Task, batch: Batch) -> bool:
    """Whether the batch's series must be filtered together."""
    return shared_drift(task) is not None and evidence_in(batch) is None


def with_evidence(task: Task, panel: Panel, rows: np.ndarray) -> Panel:
    """The panel, with what its series tell of any shared drift at these values. ``rows`` are the series' in them."""
    if shared_drift(task) is None:
        return panel
    lined_up = task.take(torch.from_numpy(rows).to(task.device))
    return with_common(panel, Common(_Gatherer(lined_up, with_common(panel, None)), np.arange(len(panel))))


def with_common(panel: Panel, common: Common | None) -> Panel:
    changed = copy.copy(panel)
    changed.common = common
    return changed


class _Gatherer:
    def __init__(self, task: Task, panel: Panel) -> None:
        self._task, self._panel = task, panel
        self._found: dict[int | None, Tensor] = {}

    @torch.no_grad()
    def __call__(self, train: int | None) -> Tensor:
        if train not in self._found:
            batch = self._panel.batch(train=train).to(self._task.device)
            evidence = self._task.loss.filter(self._task.model.on(batch), batch).system().evidence
            assert evidence is not None
            self._found[train] = evidence[..., batch.grid.lead :].cpu()
        return self._found[train]
