"""From a model, a panel and a loss to a result."""

from typing import Any

import torch

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Panel
from torch_mbpp.data.panel import check_window
from torch_mbpp.fitting.fitter import BATCH_SIZE, Fitter
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked import Links, check_links, solve
from torch_mbpp.fitting.setup import (
    check_rows,
    default_device,
    default_model,
    make_task,
    pool_marks,
    problem_of_each_series,
    warn_of_filled,
)
from torch_mbpp.inference.result import FitResult
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import Objective
from torch_mbpp.modulation.column import covariates_until
from torch_mbpp.processes import Process


def fit(
    model: Process | Kernel,
    panel: Panel,
    loss: Objective | None = None,
    *,
    train: int | None = None,
    joint: bool = False,
    groups: Any = None,
    starts: int = Fitter.starts,
    seed: int = Fitter.seed,
    max_iterations: int = Fitter.max_iterations,
    tolerance: float = Fitter.tolerance,
    warm_start: bool = False,
    batch_size: int = 2 * BATCH_SIZE,
    device: torch.device | str | None = None,
) -> FitResult:
    """:func:`torch_mbpp.fit`, once the data are a panel and every choice is made."""
    fitter = Fitter(starts, seed, max_iterations, tolerance, warm_start, batch_size)
    check_window(train, 0)
    model = default_model(model, panel) if isinstance(model, Kernel) else model
    problem, names = problem_of_each_series(panel, groups, joint)
    with recording_gradients():
        task = make_task(model, loss, covariates_until(panel, train), default_device() if device is None else device)
        check_rows(task, len(names), len(panel))
        check_links(task, len(names), joint)
        pool_marks(task, panel, len(names) < len(panel))
        links = Links.of(task, len(names))

        filled = []

        def noting_filled(group: ProblemBatch) -> ProblemBatch:
            filled.append(group.batch.filled)
            return group

        solution = solve(fitter, task, links, panel, problem, train, joint, noting_filled)
        warn_of_filled(torch.cat(filled), panel, "in the training window")
        shared = links.names("shared")
        task.set(**{name: value[0] if joint or name in shared else value for name, value in solution.values.items()})
        return FitResult(task.to(model.device), solution.to(model.device), panel, names, problem, train)
