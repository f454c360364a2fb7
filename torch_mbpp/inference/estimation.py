"""``fit``."""

from typing import Any

import torch

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data.panel import check_window
from torch_mbpp.fitting.fitter import BATCH_SIZE, Fitter
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked import Links, check_links, solve
from torch_mbpp.fitting.setup import (
    as_panel,
    check_rows,
    default_device,
    default_model,
    make_task,
    problem_of_each_series,
    warn_of_filled,
)
from torch_mbpp.inference.result import FitResult
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import Objective
from torch_mbpp.processes import Process


def fit(
    model: Process | Kernel,
    data: Any,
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
    """Fit a model to each series, all at once, by Levenberg–Marquardt from several starts.

    The model is a template and is left unchanged: it says what is frozen, bounded, shared or pooled, and what has a
    prior. Starts and default bounds come from each series' own size and time scale. No series affects another, except
    through a shared or pooled parameter. If some free parameters have a row per series, the scalar ones are shared.

    Args:
        model: The process to fit. Given only a kernel, the process and exogenous function follow from the data:
            the observed immigrants if there are any, or else :class:`~torch_mbpp.Augmented` with the drivers.
        data: A :class:`~torch_mbpp.Panel`, or counts on unit intervals in any form that it takes.
        loss: By default IC-LL for counts and PP-LL for event times; endogenous if the data have immigrants.
        train: Fit only the first so many intervals of each series.
        joint: Fit one set of parameters to all the series together.
        groups: A label for each series; those with the same label share a set of parameters.
        starts: Starting points for each set. Those that fall far behind the best are dropped early.
        seed: Chooses the starts. The same seed gives the same fit.
        max_iterations: The most steps from one start.
        tolerance: A start stops when a step could lower its loss by less than this fraction.
        warm_start: Take the model's own values as the first start.
        batch_size: The most series fitted at once. It changes speed and memory, not results.
        device: CUDA where there is one, else the CPU. The work is in float64.

    Example:
        >>> import torch_mbpp as mb
        >>> truth = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=20.0))
        >>> result = fit(mb.MBPP(mb.ExponentialKernel(), mb.Constant()), truth(range(31)).detach())
        >>> result.status, round(result.parameters["kappa"].item(), 3)
        (['converged'], 0.6)
    """
    fitter = Fitter(starts, seed, max_iterations, tolerance, warm_start, batch_size)
    check_window(train, 0)
    panel = as_panel(data)
    model = default_model(model, panel) if isinstance(model, Kernel) else model
    problem, names = problem_of_each_series(panel, groups, joint)
    with recording_gradients():
        task = make_task(model, loss, panel, default_device() if device is None else device)
        check_rows(task, len(names), len(panel))
        check_links(task, len(names), joint)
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
