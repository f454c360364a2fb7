"""Fitting ACTIVE against a SciPy loop over the same model: time per video, and the deviance reached."""

import time

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torch_mbpp as mb
from experiments.active_data import TRAIN, videos
from experiments.runner import Run
from experiments.scipy_loops import LOOPS
from torch_mbpp.kernels import KERNELS


def run(run: Run, data: str, driver: str, count: int | None, models: list[dict], seed: int) -> None:
    panel = videos(data, driver, count)

    def race(kernel: str, method: str, sample: int) -> dict[str, float]:
        model = mb.MBPP(KERNELS[kernel](), mb.Augmented([driver]), method)
        # Compiled loops are loaded on first use, which counts as an import.
        mb.fit(model, panel.select(slice(600)), train=TRAIN, starts=1, max_iterations=1)
        started = time.perf_counter()
        result = mb.fit(model, panel, mb.ICLLLoss(), train=TRAIN, seed=seed)
        ours = (time.perf_counter() - started) / len(panel)

        rng = np.random.default_rng(seed)
        rows = rng.choice(len(panel), min(sample, len(panel)), replace=False)
        batch = panel.batch(rows, train=TRAIN)
        views, shares = batch.counts.numpy(), mb.Driver(driver).counts(batch.edges, drivers=batch.drivers).numpy()
        with threadpool_limits(1):
            started = time.perf_counter()
            theirs = np.array([LOOPS[method](v, s, rng) for v, s in zip(views, shares, strict=True)])
            loop = (time.perf_counter() - started) / len(rows)
        reached = (result.loss[rows] + (torch.xlogy(batch.counts, batch.counts) - batch.counts).sum(1)).numpy()
        as_good, better = np.mean(reached <= 1.001 * theirs), np.mean(reached < 0.999 * theirs)
        return {"ours": ours, "loop": loop, "sample": len(rows), "as_good": float(as_good), "better": float(better)}

    results = run.cells(race, [(model["kernel"], model["method"], model["sample"]) for model in models])
    run.text(f"{len(panel):,} videos, {torch.get_num_threads()} threads against one. Imports and reading are left out.")
    run.table(
        ["Model", "mb.fit, ms a video", "SciPy, ms a video", "Ratio", "Within 0.1% or better", "Better", "Sample"],
        [
            [
                f"{kernel}, {method}",
                f"{1e3 * r['ours']:.3f}",
                f"{1e3 * r['loop']:.0f}",
                f"{r['loop'] / r['ours']:.0f}×",
                f"{r['as_good']:.1%}",
                f"{r['better']:.1%}",
                r["sample"],
            ]
            for (kernel, method, _), r in results.items()
        ],
    )
