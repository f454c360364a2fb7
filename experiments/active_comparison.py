"""The paper's comparison on ACTIVE: methods, kernels and losses, by APE and sMAPE."""

import warnings
from typing import Any

import numpy as np
import torch
from matplotlib.cbook import boxplot_stats
from matplotlib.figure import Figure

import torch_mbpp as mb
from experiments.active_data import HORIZON, TRAIN, videos
from experiments.runner import Run
from torch_mbpp.config.recipes import LOSSES
from torch_mbpp.forecasting import ape, last_week, smape
from torch_mbpp.kernels import KERNELS

_BASELINE = ("repeat last week", "", "")


def run(run: Run, data: str, driver: str, count: int | None, models: list[list[str]], starts: int, seed: int) -> None:
    panel = videos(data, driver, count)
    batch = panel.batch(train=TRAIN, horizon=HORIZON)

    def scores(method: str, kernel: str, loss: str) -> dict[str, Any]:
        if (method, kernel, loss) == _BASELINE:
            return _boxes(last_week(batch), batch)
        model = mb.MBPP(KERNELS[kernel](), mb.Augmented([driver]), method)
        result = mb.fit(model, panel, LOSSES[loss][0](), train=TRAIN, starts=starts, seed=seed)
        with warnings.catch_warnings():
            # The few 119-day videos have no driver for day 120, and no count to score it on either.
            warnings.filterwarnings("ignore", ".*over the horizon", mb.DataWarning)
            return _boxes(result.forecast(HORIZON, "paper"), batch)

    results = run.cells(scores, [(*model, loss) for model in models for loss in ("icll", "sse")] + [_BASELINE])
    figure = Figure(figsize=(10, 5), layout="constrained")
    for axes, metric in zip(figure.subplots(1, 2, sharey=True), ("APE", "sMAPE"), strict=True):
        boxes = [result[metric] | {"label": ", ".join(filter(None, key))} for key, result in results.items()]
        axes.bxp(boxes[::-1], orientation="horizontal", showfliers=False, showmeans=True, meanline=True)
        axes.set_xlabel(f"{metric} (solid: median, dashed: mean)")
    run.figure(figure, "active_comparison")
    run.text(f"{len(panel):,} videos, driven by {driver}.")
    run.table(
        ["Method", "Kernel", "Loss", "Mean APE", "Median APE", "Mean sMAPE", "Median sMAPE"],
        [[*key, *(f"{r[m][s]:.2f}" for m in ("APE", "sMAPE") for s in ("mean", "med"))] for key, r in results.items()],
    )


def _boxes(forecast: torch.Tensor, batch: mb.Batch) -> dict[str, Any]:
    assert batch.future is not None
    boxes = {}
    for name, metric in (("APE", ape), ("sMAPE", smape)):
        values = metric(forecast, batch.future.observed).numpy()
        (stats,) = boxplot_stats(values[~np.isnan(values)])
        boxes[name] = {key: float(stats[key]) for key in ("mean", "med", "q1", "q3", "whislo", "whishi")}
    return boxes
