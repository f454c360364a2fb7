"""What decides a GPU's speed, counted on the CPU: the tensor operations that a fit issues."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_mbpp as mb
from experiments.active_data import videos
from experiments.runner import Run
from torch_mbpp._core.devices import gpu_path


class Operations(TorchDispatchMode):
    """Counts every ATen operation, those of backward passes too. A view launches nothing on a device."""

    def __init__(self) -> None:
        super().__init__()
        self.views = self.others = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        self.views += func.is_view
        self.others += not func.is_view
        return func(*args, **(kwargs or {}))


def compare(panel: mb.Panel, driver: str, length: int) -> list[int]:
    """Operations without and with views, and the series whose deviance is over 0.1% above and below the CPU path's."""

    def fit() -> mb.FitResult:
        model = mb.MBPP(mb.ExponentialKernel(), mb.Augmented([driver]))
        return mb.fit(model, panel, mb.ICLLLoss(), train=length, device="cpu")

    with gpu_path(), Operations() as counted:
        result = fit()
    counts = panel.batch(range(len(panel)), train=length).counts
    ours, theirs = (found.loss + (torch.xlogy(counts, counts) - counts).sum(1) for found in (result, fit()))
    worse, better = ~(ours <= 1.001 * theirs + 1e-6) & theirs.isfinite(), ours < 0.999 * theirs - 1e-6
    return [counted.others, counted.others + counted.views, int(worse.sum()), int(better.sum())]


def simulated(count: int, length: int, seed: int) -> mb.Panel:
    rng = np.random.default_rng(seed)
    driver = rng.poisson(rng.gamma(0.5, 6, (count, length))).astype(float)
    model = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.5), mb.Augmented(["x"], gamma=50.0, nu=2.0, mu=3.0))
    mean = model(range(length + 1), drivers={"x": driver}).detach().numpy()
    return mb.Panel(rng.poisson(mean), drivers={"x": driver})


def run(
    run: Run, data: str, driver: str, count: int, days: list[int], series: int, lengths: list[int], seed: int
) -> None:
    def active(length: int) -> list[int]:
        return compare(videos(data, driver, count), driver, length)

    def long(length: int) -> list[int]:
        return compare(simulated(series, length, seed), "x", length)

    def report(title: str, measure: Callable[[int], list[int]], sizes: list[int]) -> None:
        results = run.cells(measure, [(size,) for size in sizes])
        run.text(title)
        run.table(
            ["Intervals", "Operations", "With views", "Worse than the CPU path by 0.1%", "Better"],
            [[f"{number:,}" for number in (*key, *row)] for key, row in results.items()],
        )

    report(f"{count:,} ACTIVE videos:", active, days)
    report(f"{series:,} simulated series:", long, lengths)
