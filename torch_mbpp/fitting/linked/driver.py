"""Running a fit of a whole panel to its end, without Lightning."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import torch

from torch_mbpp.data import Panel
from torch_mbpp.data.common import Common
from torch_mbpp.fitting.common_drift import with_common, with_evidence
from torch_mbpp.fitting.fitter import Fitter, Solution
from torch_mbpp.fitting.groups import ProblemBatch, problem_batches
from torch_mbpp.fitting.linked.links import Links
from torch_mbpp.fitting.linked.solver import LinkedFit
from torch_mbpp.fitting.task import Task
from torch_mbpp.modulation.drift import shared_drift


def solve(
    fitter: Fitter,
    task: Task,
    links: Links,
    panel: Panel,
    problem: np.ndarray,
    train: int | None = None,
    joint: bool = False,
    watch: Callable[[ProblemBatch], ProblemBatch] = lambda group: group,
) -> Solution:
    """Fit ``task`` with these ``links``, if there are any.

    ``problem`` is each series' row, and ``watch`` sees each batch once.
    """
    panel = ready_to_take_apart(fitter, task, panel, problem, train)
    if joint and links:
        problem, links = np.arange(len(panel)), Links.of(task, len(panel), joint)

    def batches() -> Iterable[ProblemBatch]:
        return problem_batches(panel, problem, train, fitter.batch_size, task.device)

    if not links:
        return fitter.solve(task, map(watch, batches()))[1]
    fit = LinkedFit(fitter, task, links, map(watch, batches()), int(problem.max()) + 1, joint)
    while not fit.finished:
        for group in batches():
            fit.record(group.problems, fit.work(group))
    return fit.solution()


def ready_to_take_apart(fitter: Fitter, task: Task, panel: Panel, problem: np.ndarray, train: int | None) -> Panel:
    """With a shared drift, the panel with each series' evidence from a first fit in which it stands alone.

    One plain joint fit needs none, since it always filters all its series together.
    """
    drift = shared_drift(task)
    if drift is None or panel.common is not None or not (problem.any() or Links.of(task, 1)):
        return panel
    first = task.given(validate=False)
    first.freeze(*(name for name, slot in task.parameter_slots().items() if slot.owner is drift and "shared" in name))
    alone = with_common(panel, Common(lambda _: torch.zeros(2, len(panel), 1).double(), np.arange(len(panel))))
    quick = replace(fitter, starts=min(fitter.starts, 2), tolerance=max(fitter.tolerance, 1e-5))
    found = quick.solve(first, problem_batches(alone, problem, train, fitter.batch_size, task.device))[1]
    return with_evidence(task.at(found.values), panel, problem)
