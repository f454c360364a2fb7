"""Error of each numerical method, and the fits of the lower bound, against the number of points."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import torch_mbpp as mb
from experiments.recovery import END, estimates, realisations, spread
from experiments.runner import Run


def run(
    run: Run, kappa: float, theta: float, intervals: int, points: list[int], sequences: int, groups: int, seed: int
) -> None:
    edges = np.linspace(0, END, intervals + 1)

    @torch.no_grad()
    def error(method: str, count: int) -> float:
        # Volterra extrapolates from a second grid with twice its cells, which is the one counted.
        options: dict[str, Any] = {"cells": count // intervals // 2} if method == "volterra" else {"points": count}
        kernel, source = mb.ExponentialKernel(kappa, theta), mb.LHPP([0, 6, 12, 18], [7, 6, 8])
        return (
            (mb.MBPP(kernel, source, method, **options)(edges) - mb.MBPP(kernel, source)(edges)).square().sum().item()
        )

    def recover(loss: str, count: int) -> dict[str, list[float]]:
        sample = realisations("sinusoid", kappa, theta, sequences, seed)
        return estimates(sample, "sinusoid", "D", intervals, groups, loss, method="lower_bound", points=count)

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, *right = figure.subplots(1, 3)
    for method in ("lower_bound", "upper_bound", "volterra"):
        usable = [count for count in points if method != "volterra" or count % (2 * intervals) == 0]
        left.loglog(usable, list(run.cells(error, [(method, n) for n in usable]).values()), "o-", label=method)
    left.set(xlabel="points", ylabel="squared error of the counts", title="Against the closed form")
    left.legend(frameon=False)

    found = run.cells(recover, [(loss, count) for loss in ("icll", "sse") for count in points])
    for axes, name, symbol, truth in zip(right, ("kappa", "theta"), "κθ", (kappa, theta), strict=True):
        for loss, shift in (("icll", 0.97), ("sse", 1.03)):
            values = np.array([found[loss, count][name] for count in points])
            axes.errorbar(shift * np.array(points), values.mean(1), values.std(1), fmt="o-", label=loss)
        axes.axhline(truth, color="tab:red", label="truth")
        axes.set(xscale="log", xlabel="points", ylabel=symbol, title=f"{symbol} from the lower bound, scenario D")
    right[1].set_yscale("log")
    right[0].legend(frameon=False)
    run.figure(figure, "approximation")
    run.table(
        ["Loss", "Points", "κ", "θ"], [[*key, spread(v["kappa"]), spread(v["theta"])] for key, v in found.items()]
    )
