"""Event times of many streams: a fit that finds the decay, against packages that are given the true one."""

import time
from collections.abc import Callable
from typing import Any

import intensify
import numpy as np
from scipy.optimize import minimize

import torch_mbpp as mb
from experiments.runner import Run

# Its type hints do not export its public names.
_intensify: Any = intensify
RATE, THETA = 0.5, 0.7
#: Each stream's outside rate, and the branching ratios ``(target, source)``.
Fit = tuple[np.ndarray, np.ndarray]


def by_tick(times: list[np.ndarray], end: float) -> Fit:
    """Its likelihood under L-BFGS-B. Its own solvers, at their defaults, stop at a negative intensity or diverge."""
    from tick.hawkes import ModelHawkesExpKernLogLik

    model, count = ModelHawkesExpKernLogLik(THETA).fit(times, end), len(times)
    start = np.concatenate([[len(own) / end / 2 for own in times], np.full(count**2, 0.5 / count)])
    bounds = [(1e-9, None)] * count + [(0, None)] * count**2
    found = minimize(model.loss_and_grad, start, jac=True, bounds=bounds, options={"ftol": 1e-10, "gtol": 0}).x
    return found[:count], found[count:].reshape(count, count)


def by_tick_least_squares(times: list[np.ndarray], end: float) -> Fit:
    from tick.hawkes import HawkesExpKern

    learner = HawkesExpKern(THETA, penalty="none").fit(times)
    return learner.baseline, learner.adjacency


def by_intensify(times: list[np.ndarray], end: float) -> Fit:
    count = len(times)
    kernels = [[_intensify.ExponentialKernel(0.5 / count, THETA) for _ in times] for _ in times]
    model = _intensify.MultivariateHawkes(count, [len(own) / end / 2 for own in times], kernels)
    model.fit(times, T=end, fit_decay=False)
    return model.mu, np.array([[kernel.alpha for kernel in row] for row in model.kernel_matrix])


def run(run: Run, streams: int, events: int, peers: list[str], seed: int) -> None:
    generator, names = np.random.default_rng(seed), [f"s{k}" for k in range(streams)]
    shape = streams, streams
    truth = generator.uniform(0.5, 1.5, shape) / streams * (generator.random(shape) < 0.4) + 0.2 * np.eye(streams)

    def model(rates: Any, ratios: np.ndarray) -> mb.Coupled:
        matrix = mb.KernelMatrix(names, ratios, mb.ExponentialKernel(theta=THETA))
        return mb.Coupled(matrix, dict(zip(names, map(mb.Constant, rates), strict=True)))

    end = events / np.linalg.solve(np.eye(streams) - truth, np.full(streams, RATE)).sum()
    sample = mb.simulate(model([RATE] * streams, truth), end, seed=seed)
    times = [sample.stream(name).times[0].numpy() for name in names]

    def ours(known_decay: bool) -> Callable[[], mb.Coupled]:
        def work() -> Any:
            kernel = mb.ExponentialKernel(theta=THETA, frozen=["theta"]) if known_decay else None
            panel = mb.Panel.from_streams({n: mb.Panel.from_events(t, end) for n, t in zip(names, times, strict=True)})
            return mb.fit(mb.Coupled(mb.KernelMatrix(names, kernel=kernel)), panel).model

        return work

    def theirs(fit: Callable[[list[np.ndarray], float], Fit]) -> Callable[[], mb.Coupled]:
        return lambda: model(*fit(times, end))

    ways = {"mb.fit, finding the decay": ours(False), "mb.fit": ours(True)}
    others = {"tick": by_tick, "tick's least squares": by_tick_least_squares, "intensify": by_intensify}
    ways |= {name: theirs(others[name]) for name in peers}

    def timed(name: str) -> list[float]:
        """The better of two runs, since the first may import or compile."""
        seconds = []
        for _ in range(2):
            started = time.process_time()
            fitted = ways[name]()
            seconds.append(time.process_time() - started)
        error = fitted.kernel.branching_ratios.detach().numpy().reshape(shape) - truth
        return [
            min(seconds),
            mb.PPLLLoss().objective(fitted, sample.observe().batch()).item(),
            float((error**2).mean() ** 0.5),
        ]

    rows = {name: row for (name,), row in run.cells(timed, [(name,) for name in ways]).items()}
    run.text(f"{sum(map(len, times)):,} events in {streams} streams.")
    run.table(
        ["Fit", "CPU seconds", "Log-likelihood less that of mb.fit", "RMSE of the ratios"],
        [[n, f"{row[0]:.2f}", f"{rows['mb.fit'][1] - row[1]:+.3f}", f"{row[2]:.4f}"] for n, row in rows.items()],
    )
