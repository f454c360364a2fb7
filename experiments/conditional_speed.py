"""Fits by the conditional loss with dispersion, intervals included, against an earlier commit."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.runner import Run
from experiments.start_speed import cpu_seconds, install

_PARTS = 8
_FIT = """
import sys, time, numpy as np, pandas, torch_mbpp as mb
fit, panel = mb.fit, mb.Panel(np.load("../counts.npy"))
loss = "auto" if sys.argv[1] == "auto" else mb.ConditionalLoss(dispersion=True)
started = time.process_time()
table = fit(mb.ExponentialKernel(), panel, loss).to_frame()
np.save("found.npy", [time.process_time() - started, *table["loss"]])
"""


def run(run: Run, release: str | None, cases: list[list], seed: int) -> None:
    """A case is the series, their length, and our loss: ``auto`` adds the rivals, which the release lacks."""

    def timed(series: int, length: int, loss: str) -> list[float]:
        with TemporaryDirectory() as folder:
            np.save(Path(folder, "counts.npy"), _counts(series, length, np.random.default_rng(seed)))
            home = install(Path(folder, "ours"), None)
            first = _fitted(home, loss)
            theirs = _fitted(install(Path(folder, "theirs"), release), "conditional") if release else first
            ours = _fitted(home, loss) if release else first
        return [first[0], ours[0], theirs[0], float((ours[1:] <= theirs[1:] * 1.001).mean())]

    rows = []
    for (series, length, loss), (first, ours, theirs, share) in run.cells(timed, map(tuple, cases)).items():
        seconds = [f"{one:.1f}" for one in (first, ours, theirs)]
        rows.append([f"{series:,} of {length:,}", loss, *seconds, f"{theirs / ours:.1f}×", f"{share:.1%}"])
    theirs = release or "The same"
    run.table(["Series", "Loss", "First run, CPU s", "Later run", theirs, "Ratio", "Loss at most 0.1% worse"], rows)


def _fitted(home: Path, loss: str) -> np.ndarray:
    """The seconds after the imports, and then each series' loss."""
    cpu_seconds(home, "-c", _FIT, loss)
    return np.load(home / "found.npy")


def _counts(series: int, length: int, generator: np.random.Generator) -> np.ndarray:
    """An overdispersed Hawkes process in short steps, with parameters of its own for each series."""
    ratio = generator.uniform(0.2, 0.85, series)
    kept = np.exp(-np.exp(generator.uniform(np.log(0.1), np.log(1.5), series)) / _PARTS)
    outside, state, counts = np.exp(generator.uniform(0, 3, series)) / _PARTS, 0.0, np.zeros((series, length))
    for step in range(length * _PARTS):
        events = generator.poisson((outside + ratio * (1 - kept) * state) * generator.gamma(4, 1 / 4, series))
        state = state * kept + events
        counts[:, step // _PARTS] += events
    return counts
