"""Time and memory against size: one long series, and many series from Parquet. Each runs in a process of its own."""

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import torch

import torch_mbpp as mb
from experiments.runner import Run
from torch_mbpp.workflows.synthetic import demo_panel

_SIMULATED_AT_ONCE = 10_000


def run(run: Run, lengths: list[int], methods: list[str], series: list[int], flags: list[str]) -> None:
    def long_series(method: str, length: int) -> list[float]:
        return _isolated(_loss_and_gradient, method, length)

    def many_series(count: int) -> list[float]:
        with tempfile.TemporaryDirectory(dir=run.folder) as folder:
            _isolated(_write_table, Path(folder) / "views.parquet", count)
            return _isolated(_command, ["fit", f"{folder}/views.parquet", "--out", f"{folder}/run", *flags])

    found = run.cells(long_series, [(method, length) for method in methods for length in lengths])
    rows = [_row(f"{m}: loss and gradient", lengths, *(found[m, length] for length in lengths)) for m in methods]
    if series:
        rows.append(_row("mbpp fit from Parquet", series, *run.cells(many_series, [(n,) for n in series]).values()))
    run.table(["Work", "Sizes", "Seconds", "Ratio", "MB", "Ratio"], rows)


def _row(work: str, sizes: list[int], small: list[float], large: list[float]) -> list[str]:
    cells = [work, " → ".join(f"{size:,}" for size in sizes)]
    for first, second, digits in zip(small, large, (3, 4), strict=True):
        cells += [f"{first:.{digits}g} → {second:.{digits}g}", f"{second / max(first, 1e-9):.1f}×"]
    return cells


def _isolated(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _loss_and_gradient(method: str, length: int) -> list[float]:
    """The best of three times, and the most memory that tensors held at once."""
    kernel = mb.PowerLawKernel(0.4, 0.8, 1.0) if method == "volterra" else mb.ExponentialKernel(0.6, 0.8)
    model, loss = mb.MBPP(kernel, mb.Constant(2.0)), mb.ConditionalLoss() if method == "conditional" else mb.ICLLLoss()
    batch, times = mb.Panel(np.random.default_rng(0).poisson(5, length)).batch(), []
    for _ in range(4):
        started = time.perf_counter()
        loss.objective(model, batch).backward()
        times.append(time.perf_counter() - started)
    with torch.profiler.profile(profile_memory=True) as profile:
        loss.objective(model, batch).backward()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return [min(times[1:]), float(np.cumsum([e.nbytes() for e in events if e.name() == "[memory]"]).max()) / 2**20]


def _write_table(path: Path, count: int) -> None:
    schema = pa.schema({"id": pa.string(), "day": pa.int16(), "y": pa.int64(), "shares": pa.int32()})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for first in range(0, count, _SIMULATED_AT_ONCE):
            batch = demo_panel(min(_SIMULATED_AT_ONCE, count - first), seed=first).batch()
            rows, days = batch.counts.shape
            shares = mb.Driver("shares").counts(batch.edges, drivers=batch.drivers)
            ids = pa.array([f"video-{first + row}" for row in range(rows)]).take(np.repeat(np.arange(rows), days))
            columns = [
                np.tile(np.arange(1, days + 1), rows),
                *(t.flatten().long().numpy() for t in (batch.counts, shares)),
            ]
            writer.write_table(pa.table([ids, *columns], names=schema.names).cast(schema))


def _command(words: list[str]) -> list[float]:
    """The CPU time without imports, and the process's peak resident memory."""
    import torch_mbpp.cli
    import torch_mbpp.reporting.page
    import torch_mbpp.workflows._fit

    started = time.process_time()
    if torch_mbpp.cli.main(words):
        raise RuntimeError(f"mbpp {' '.join(words)} failed.")
    return [time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]
