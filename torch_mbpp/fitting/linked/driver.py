"""Running a fit of a whole panel to its end, without Lightning."""

from collections.abc import Callable, Iterable

import numpy as np

from torch_mbpp.data import Panel
from torch_mbpp.fitting.fitter import Fitter, Solution
from torch_mbpp.fitting.groups import ProblemBatch, problem_batches
from torch_mbpp.fitting.linked.links import Links
from torch_mbpp.fitting.linked.solver import LinkedFit
from torch_mbpp.fitting.task import Task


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
