"""The second-order fit, a batch at a time and shared between processes."""

from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch
from torch_mbpp.fitting.fitter import Fitter, Solution
from torch_mbpp.fitting.groups import alike, single_series
from torch_mbpp.fitting.linked import LinkedFit, Links
from torch_mbpp.fitting.task import Task
from torch_mbpp.training._loader import Step
from torch_mbpp.training._ranks import from_all_ranks
from torch_mbpp.training.datamodule import MBPPDataModule


class SecondOrder:
    """``passes`` is the saved state of a linked fit that is resumed.

    Attributes:
        filled: For each batch that was read, how many driver values were filled in per series.
    """

    def __init__(
        self, fitter: Fitter, task: Task, data: MBPPDataModule, joint: bool, passes: dict[str, Any] | None
    ) -> None:
        self.fitter, self.task = fitter, task
        self.filled: list[Tensor] = []
        self._linked: LinkedFit | None = None
        if links := Links.of(task, len(data.panel), joint):
            with recording_gradients():
                self._linked = LinkedFit(fitter, task, links, data.groups(task.device), len(data.panel), joint)
            if passes is not None:
                self._linked.load_state_dict(passes)

    def step(self, batch: Step, pending: Tensor) -> list[tuple[Tensor, Solution]]:
        """The rows that any process has finished, so that each can write a whole checkpoint. The task takes them."""
        with recording_gradients():
            fits = self._alone(batch, pending) if self._linked is None else self._in_pass(self._linked, batch, pending)
        for rows, solution in fits:
            for name, value in solution.values.items():
                slot = self.task.parameter_slots(name)[name]
                raw = slot.declaration.domain.encode(value)
                slot.raw.data[rows if slot.raw.ndim else ...] = raw if slot.raw.ndim else raw[0]
        return fits

    def passes(self) -> dict[str, Any] | None:
        return None if self._linked is None or self._linked.finished else self._linked.state_dict()

    def _alone(self, batch: Step, pending: Tensor) -> list[tuple[Tensor, Solution]]:
        fits = []
        if isinstance(batch, Batch) and len(todo := pending[batch.rows].nonzero()[:, 0]):
            batch = batch if len(todo) == len(batch) else batch.take(todo)
            rows, solution = self.fitter.solve(self.task, alike(single_series(batch, batch.rows)))
            fits.append((rows.cpu(), solution.to("cpu"), batch.filled.cpu()))
        fits = from_all_ranks(fits)
        self.filled += [filled for _, _, filled in fits]
        return [(rows.to(pending.device), solution.to(pending.device)) for rows, solution, _ in fits]

    def _in_pass(self, fit: LinkedFit, batch: Step, pending: Tensor) -> list[tuple[Tensor, Solution]]:
        parts = []
        if isinstance(batch, Batch) and fit.awaits(batch.rows).any():
            for group in alike(single_series(batch, batch.rows)):
                columns = {name: column.cpu() for name, column in fit.work(group).items()}
                parts.append((group.problems.cpu(), columns, group.batch.filled.cpu()))
        # Every process records every row, and so takes the same steps.
        for rows, columns, filled in from_all_ranks(parts):
            self.filled += [filled] if fit.is_surveying else []
            fit.record(rows.to(pending.device), columns)
        if fit.finished and pending.any():
            return [(torch.arange(len(pending), device=pending.device), fit.solution())]
        return []
