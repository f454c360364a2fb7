"""Fitting ACTIVE against a SciPy loop over the same model: time per video, and the deviance reached.

The loops' deviances are kept from run to run. Every time is measured afresh, beside the one that it is divided by.
"""

import bz2
import contextlib
import io
import json
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torch_mbpp as mb
from experiments.active_data import TRAIN, videos
from experiments.runner import Run, shared_file
from experiments.scipy_loops import LOOPS
from torch_mbpp import cli
from torch_mbpp.kernels import KERNELS

_CONFIG = Path(__file__).parents[1] / "configs" / "active.yaml"


def run(run: Run, data: str, driver: str, count: int | None, models: list[dict], command: list[int], seed: int) -> None:
    panel, rows, loops = videos(data, driver, count), [], {}

    def sampled(sample: int) -> tuple[np.ndarray, np.random.Generator]:
        rng = np.random.default_rng(seed)
        return rng.choice(len(panel), min(sample, len(panel)), replace=False), rng

    def loop(method: str, sample: int, first: int | None = None) -> list[float]:
        chosen, rng = sampled(sample)
        batch = panel.batch(chosen[:first], train=TRAIN)
        views, shares = batch.counts.numpy(), mb.Driver(driver).counts(batch.edges, drivers=batch.drivers).numpy()
        with threadpool_limits(1):
            return [float(LOOPS[method](v, s, rng)) for v, s in zip(views, shares, strict=True)]

    deviances = run.cells(loop, [(model["method"], model["sample"]) for model in models])
    for own, theirs in zip(models, map(np.array, deviances.values()), strict=True):
        model = mb.MBPP(KERNELS[own["kernel"]](), mb.Augmented([driver]), own["method"])
        chosen = sampled(own["sample"])[0]
        part = panel.select(np.concatenate([chosen, np.setdiff1d(np.arange(len(panel)), chosen)])[: own["fitted"]])
        # Compiled loops are loaded on first use, which counts as an import.
        mb.fit(model, panel.select(slice(600)), train=TRAIN, starts=1, max_iterations=1)
        result, ours = _timed(partial(mb.fit, model, part, mb.ICLLLoss(), train=TRAIN, seed=seed))
        loops[own["method"]] = _timed(partial(loop, own["method"], own["sample"], own["timed"]))[1] / own["timed"]
        counts = panel.batch(chosen, train=TRAIN).counts
        reached = (result.loss[: len(chosen)] + (torch.xlogy(counts, counts) - counts).sum(1)).numpy()
        quality = [f"{np.mean(reached <= 1.001 * theirs):.1%}", f"{np.mean(reached < 0.999 * theirs):.1%}", len(chosen)]
        rows.append([f"{own['kernel']}, {own['method']}", *_ratios(ours / len(part), loops[own["method"]]), *quality])
    if command:
        further = _per_further_video(shared_file(data), driver, command[0], command[1], run.folder)
        rows.append(["mbpp fit, per further video", *_ratios(further, loops["closed_form"]), "", "", ""])

    run.text(f"{len(panel):,} videos, {torch.get_num_threads()} threads against one. Times are in ms a video.")
    times = ["Ours, wall", "SciPy, wall", "Wall ratio", "Ours, CPU", "SciPy, CPU", "CPU ratio"]
    run.table(["Work", *times, "Within 0.1% or better", "Better", "Sample"], rows)


def _timed(work: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """The result, and the wall and CPU seconds."""
    started = np.array([time.perf_counter(), time.process_time()])
    return work(), np.array([time.perf_counter(), time.process_time()]) - started


def _ratios(ours: np.ndarray, loop: np.ndarray) -> list[str]:
    pairs = zip(ours, loop, strict=True)
    return [cell for a, b in pairs for cell in (f"{1e3 * a:.3f}", f"{1e3 * b:.0f}", f"{b / a:,.0f}×")]


def _per_further_video(path: Path, driver: str, few: int, many: int, folder: Path) -> np.ndarray:
    """The paper's command on ``many`` videos less that on ``few``, with reading and all outputs."""
    records, seconds = json.loads(bz2.decompress(path.read_bytes())), []
    with tempfile.TemporaryDirectory(dir=folder) as scratch, contextlib.redirect_stdout(io.StringIO()):
        files = {size: Path(scratch, f"{size}.json.bz2") for size in (few, many)}
        for size, file in files.items():
            file.write_bytes(bz2.compress(json.dumps(records[:size], separators=(",", ":")).encode()))
        more = len(records[few:many])
        del records
        # The first run pays for the imports.
        for index, size in enumerate((few, few, many)):
            words = ["fit", files[size], "--config", _CONFIG, "--exogenous", driver, "--out", Path(scratch, str(index))]
            failed, taken = _timed(partial(cli.main, list(map(str, words))))
            if failed:
                raise RuntimeError(f"mbpp fit failed on {size} videos.")
            seconds.append(taken)
    return (seconds[2] - seconds[1]) / more
