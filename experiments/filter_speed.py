"""The conditional loss's cost with gaps, and at ten times the length."""

import time

import numpy as np
import torch

import torch_mbpp as mb
from experiments.runner import Run
from torch_mbpp.kernels import KERNELS


def run(run: Run, kernels: list[str], length: int, repeats: int) -> None:
    def seconds(kernel: str) -> list[float]:
        model, loss, generator = (
            mb.MBPP(KERNELS[kernel](), mb.Constant(2.0)),
            mb.ConditionalLoss(),
            np.random.default_rng(0),
        )
        counts = generator.poisson(5.0, 10 * length).astype(float)
        with_gaps = np.where(generator.random(length) < 0.1, np.nan, counts[:length])
        batches = [mb.Panel(series).batch() for series in (counts[:length], with_gaps, counts)]
        times = np.empty((repeats + 1, len(batches)))
        for repeat, case in np.ndindex(times.shape):
            started = time.process_time()
            torch.autograd.grad(loss(model, batches[case]), list(model.parameters()))
            times[repeat, case] = time.process_time() - started
        return times[1:].min(0).tolist()

    rows = [
        [kernel, f"{1000 * whole:.0f}", f"{gaps / whole:.2f}×", f"{longer / whole:.1f}×"]
        for (kernel,), (whole, gaps, longer) in run.cells(seconds, [(kernel,) for kernel in kernels]).items()
    ]
    run.table(["Kernel", f"{length:,} intervals, CPU ms", "A tenth missing", f"{10 * length:,} intervals"], rows)
