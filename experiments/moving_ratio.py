"""R over time on simulated epidemics, beside EpiEstim. The simulator is a renewal loop that knows nothing of the model.

EpiEstim needs R's ``Rscript`` and the package; ``peer: false`` leaves it out.
"""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import torch_mbpp as mb
from experiments.runner import Run
from torch_mbpp.config import model_and_loss

_MEAN, _SD, _LAGS, _DAYS = 6.5, 4.2, 40, 100
# From day 10, to the last day on which a weekly window can be centred.
_SCORED = slice(9, _DAYS - 3)
_WEEK = np.array([0.7, 0.95, 1.1, 1.15, 1.2, 1.05, 0.85])
_EPIESTIM = """
suppressMessages(library(EpiEstim))
counts <- as.matrix(read.csv("counts.csv", header = FALSE)); weights <- scan("weights.csv", quiet = TRUE)
starts <- 2:(ncol(counts) - 6)
settings <- make_config(si_distr = c(0, weights), t_start = starts, t_end = starts + 6)
estimate <- function(y) suppressWarnings(estimate_R(y, "non_parametric_si", config = settings))$R[["Mean(R)"]]
means <- apply(counts, 1, estimate)
write.table(t(means), "means.csv", sep = ",", row.names = FALSE, col.names = FALSE)
"""


def run(run: Run, kinds: list[str], reports: dict[str, Any], runs: int, starts: int, seed: int, peer: bool) -> None:
    def scores(kind: str, noise: str) -> list[float]:
        generator = np.random.default_rng([seed, kinds.index(kind)])
        truth, events = map(np.array, zip(*(_epidemic(kind, generator) for _ in range(runs)), strict=True))
        counts = events if noise == "exact" else _reported(events, generator)
        panel = mb.Panel(counts[:, _LAGS:])
        model, loss = model_and_loss(panel, generation_time={"mean": _MEAN, "sd": _SD}, **reports[noise])
        table = mb.fit(model, panel, loss, starts=starts, tolerance=1e-6).trajectory()
        value, low, high = (
            table[f"branching_ratio{end}"].to_numpy().reshape(runs, -1) for end in ("", "_low", "_high")
        )
        found = [_rmse(value, truth), ((low <= truth) & (truth <= high))[:, _SCORED].mean()]
        windows = (counts[:, _LAGS:], counts) if peer else ()
        return found + [_rmse(epiestim(seen)[:, -_DAYS:], truth) for seen in windows]

    rows = []
    for key, (ours, held, *theirs) in run.cells(scores, [(k, n) for n in reports for k in kinds]).items():
        ratios = [", ".join(f"{ours / error:.2f}" for error in theirs)] if peer else []
        rows.append([*key, *(f"{error:.3f}" for error in (ours, *theirs)), *ratios, f"{held:.1%}"])
    beside = ["EpiEstim", f"EpiEstim with {_LAGS} earlier days", "Ours over each"] if peer else []
    run.table(["R", "Reports", "RMSE", *beside, "95% bands hold"], rows)


def _weights() -> np.ndarray:
    delay = stats.gamma((_MEAN / _SD) ** 2, scale=_SD**2 / _MEAN)
    weights = np.diff(delay.cdf(np.arange(0.5, _LAGS + 1)))
    return weights / weights.sum()


def _epidemic(kind: str, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """R, and the cases of ``_LAGS`` steady days followed by the epidemic's."""
    days = np.arange(_DAYS)
    if kind == "walk":
        # One that wanders off would end in no cases, or in billions.
        while abs((logs := generator.normal(0, 0.04, _DAYS).cumsum()).mean()) > 0.25:
            pass
        ratio = np.exp(logs)
    elif kind == "sinusoid":
        ratio = 1 + 0.4 * np.sin(2 * np.pi * (days / generator.uniform(40, 70) + generator.random()))
    else:
        ratio = generator.permutation([1.4, 0.7, 1.2, 0.85])[days // 25]
    cases, weights = list(generator.poisson(100, _LAGS)), _weights()
    for today in ratio:
        cases.append(generator.poisson(today * weights @ cases[: -_LAGS - 1 : -1]))
    return ratio, np.array(cases)


def _reported(events: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """With a weekly pattern, and noise of 25% that has no offspring."""
    return np.rint(events * np.resize(_WEEK, events.shape[1]) * generator.gamma(16, 1 / 16, events.shape))


def epiestim(counts: np.ndarray) -> np.ndarray:
    """The posterior mean of each weekly window, on its middle day."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "counts.csv", counts, "%d", ",")
        np.savetxt(folder / "weights.csv", _weights())
        subprocess.run(
            ["Rscript", "-"], input=_EPIESTIM, text=True, cwd=folder, check=True, env=os.environ | {"TZ": "UTC"}
        )
        return np.pad(
            np.loadtxt(folder / "means.csv", delimiter=",", ndmin=2), [(0, 0), (4, 3)], constant_values=np.nan
        )


def _rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(((estimate - truth)[:, _SCORED] ** 2).mean(1)).mean())
