"""Dividing problems, each a series or a group of them, into batches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batching import plan_batches


@dataclass(frozen=True)
class ProblemBatch:
    """Whole problems.

    Attributes:
        batch: Their series.
        problems: Their rows in the fit.
        members: ``(problems, size)``: each one's positions in the batch, padded with −1.
    """

    batch: Batch
    problems: Tensor
    members: Tensor

    @property
    def rows(self) -> Tensor:
        """The row in the fit of each series of the batch."""
        return self.problems[problem_of(self.members)]


def problem_of(members: Tensor) -> Tensor:
    """For each series, its row of ``members``. Members are numbered row by row."""
    return (members >= 0).nonzero()[:, 0]


def problem_batches(
    panel: Panel, problem: np.ndarray, train: int | None, most: int, device: torch.device
) -> Iterator[ProblemBatch]:
    """Series with gaps or uneven intervals are kept apart, so that they cannot change how the others are solved."""
    sizes = np.bincount(problem)
    workloads = np.zeros_like(sizes)
    np.maximum.at(workloads, problem, panel.workloads(train))
    by_problem, firsts = np.argsort(problem, kind="stable"), np.cumsum(sizes) - sizes
    for chosen in plan_batches(workloads, most, sizes):
        present = np.arange(sizes[chosen].max()) < sizes[chosen, None]
        series = by_problem[(firsts[chosen, None] + np.arange(present.shape[1]))[present]]
        members = np.where(present, present.cumsum().reshape(present.shape) - 1, -1)
        batch = panel.batch(series, train=train).to(device)
        yield from alike(ProblemBatch(batch, *(torch.from_numpy(part).to(device) for part in (chosen, members))))


def alike(whole: ProblemBatch) -> Iterator[ProblemBatch]:
    kinds = whole.batch.by_kind() if whole.members.shape[1] == 1 else []
    if len(kinds) < 2:
        yield whole
        return
    for rows, part in kinds:
        yield single_series(part, whole.problems[rows])


def single_series(batch: Batch, problems: Tensor) -> ProblemBatch:
    return ProblemBatch(batch, problems, torch.arange(len(batch), device=problems.device)[:, None])
