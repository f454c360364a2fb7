"""Sample paths of a fit, which carry the doubt about its parameters too."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.fitting.common_drift import with_evidence
from torch_mbpp.fitting.groups import problem_batches
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting.continuation import USUAL_FREEDOM, check_exact, continued
from torch_mbpp.forecasting.rules import require_counts
from torch_mbpp.inference.one_step import error_factor
from torch_mbpp.inference.parameter_draws import Neighbourhood, leeway
from torch_mbpp.modulation.drift import drift_in, shared_drift
from torch_mbpp.processes.filter import Filter

_COPIES = 33
_PATH_STEPS_AT_ONCE = 200_000
# The mean size of Student's t over its standard deviation, by its degrees of freedom.
_MEAN_SIZES = {3.0: 0.637, 3.5: 0.682, 4.0: 0.707, 5.0: 0.735, USUAL_FREEDOM: 0.765, 30.0: 0.791}
# Counts from this mean on are nearly normal, and the usual tails count as much as so many of them.
_LARGE_MEAN, _PRIOR_COUNTS = 10, 50


class FitSampler:
    """A sampler for batches of the panel. ``rows`` is each series' row of the task's parameters."""

    def __init__(
        self, task: Task, rows: Tensor, panel: Panel, train: int | None, neighbourhoods: Iterable[Neighbourhood]
    ) -> None:
        check_exact(task.model)
        self._task, self._rows = task, rows
        self._draws: dict[str, Tensor] = {}
        for near in neighbourhoods:
            for name, values in near.scatter(_COPIES).items():
                if name not in self._draws:
                    self._draws[name] = values.new_empty(int(rows.max()) + 1, _COPIES)
                self._draws[name][near.group.problems] = values
        self._freedom, self._evidence = _freedom(task, rows, panel, train), None
        if self._draws and shared_drift(task) is not None:
            # Other parameters leave another path for the shared drift to explain.
            copies = (task.at({name: values[:, k] for name, values in self._draws.items()}) for k in range(_COPIES))
            commons = (with_evidence(copy, panel, rows.cpu().numpy()).common for copy in copies)
            self._evidence = torch.stack([common.gather(train) for common in commons if common], dim=2)

    @torch.no_grad()
    def __call__(self, batch: Batch, paths: int, seed: int) -> Tensor:
        require_counts(self._task.model, batch)
        batch, copies = batch.to(self._task.device), _COPIES if self._draws else 1
        size = paths * batch.ahead.steps.shape[1] + copies * batch.grid.size
        parts = []
        for some in torch.arange(len(batch), device=self._task.device).split(max(1, _PATH_STEPS_AT_ONCE // size)):
            own, again = self._rows[batch.rows[some]], batch.take(some.repeat_interleave(copies))
            task = self._task.take(own.repeat_interleave(copies))
            drawn = task.at({name: values[own].flatten() for name, values in self._draws.items()})
            evidence = None if self._evidence is None else self._evidence[:, batch.rows[some].cpu()].flatten(1, 2)
            run, freedom = noisy_filter(task, drawn, again), self._freedom[own.cpu()]
            parts.append(continued(run, paths, seed, copies, leeway(len(self._draws)), evidence, freedom))
        return torch.cat(parts)


@torch.no_grad()
def _freedom(task: Task, rows: Tensor, panel: Panel, train: int | None) -> Tensor:
    """For each row, tails for a drift that are as heavy as those of the one-step errors."""
    sums = torch.zeros(3, int(rows.max()) + 1, dtype=torch.float64)
    if drift_in(task.model.branching) or drift_in(task.model.background):
        for group in problem_batches(panel, np.arange(len(panel)), train, 1024, task.device):
            own, batch = task.take(rows[group.problems]), group.batch
            law = own.loss.predict(own.model, batch)
            used = batch.mask & (law.mean >= _LARGE_MEAN)
            sizes = ((batch.counts - law.mean) / law.variance.sqrt()).abs().where(used, 0)
            sums.index_add_(1, rows[group.problems].cpu(), torch.stack([used, sizes, sizes**2]).sum(2).cpu())
    count, size, square = sums if shared_drift(task) is None else sums.sum(1, keepdim=True).expand_as(sums)
    found = (size / (count * square).sqrt()).nan_to_num(0)
    shrunk = (count * found + _PRIOR_COUNTS * _MEAN_SIZES[USUAL_FREEDOM]) / (count + _PRIOR_COUNTS)
    return torch.from_numpy(np.interp(shrunk, list(_MEAN_SIZES.values()), list(_MEAN_SIZES)))


def noisy_filter(fitted: Task, drawn: Task, batch: Batch) -> Filter:
    """The filter at the drawn parameters. A loss on the mean learns no noise, so the fit's one-step errors tell it."""
    run = drawn.loss.filter(drawn.model, batch)
    if not fitted.loss.mean_only:
        return run
    law = fitted.model.predict(batch, fitted.loss.endogenous, conditional=True)
    ages = batch.lengths[:, None] - torch.arange(batch.counts.shape[1], device=batch.counts.device)
    recent = batch.mask & (ages <= 2 * (getattr(fitted.loss, "half_life", None) or torch.inf))
    return replace(run, dispersion=error_factor(law, batch.counts, recent)[:, 0] - 1)
