"""A million event times against the fastest packages, and one series against the SciPy loop."""

import time
from collections.abc import Callable
from typing import Any

import hawkesbook
import intensify
import numpy as np

import torch_mbpp as mb
from experiments.active_data import TRAIN, videos
from experiments.runner import Run
from experiments.scipy_loops import fit_closed_form

# Its type hints do not export its public names.
_intensify: Any = intensify
RATE, KAPPA, THETA = 2.0, 0.6, 0.8


def best_time(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """In CPU seconds. The first call, which may compile, is not counted."""
    result, times = work(), []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times), result


def run(run: Run, events: int, data: str, single_videos: int, repeats: int) -> None:
    truth, end = mb.Hawkes(mb.ExponentialKernel(KAPPA, THETA), mb.Constant(RATE)), events * (1 - KAPPA) / RATE

    def simulation() -> list[Any]:
        ours, _ = best_time(lambda: mb.simulate(truth, end).times, repeats)
        model = _intensify.Hawkes(RATE, _intensify.ExponentialKernel(KAPPA, THETA))
        peers = {
            "hawkesbook": lambda: hawkesbook.exp_simulate_by_composition(
                np.array([RATE, KAPPA * THETA, THETA]), events
            ),
            "intensify": lambda: model.simulate(T=end, seed=0),
        }
        theirs, name = min((best_time(work, repeats)[0], name) for name, work in peers.items())
        return [f"Simulate {events:,} events", name, ours, theirs, ""]

    def event_fit() -> list[Any]:
        times = mb.simulate(truth, end).times[0].numpy()
        template = mb.Hawkes(mb.ExponentialKernel(), mb.Constant())
        ours, fit = best_time(lambda: mb.fit(template, mb.Panel.from_events(times, end)), repeats)
        theirs, peer = best_time(
            lambda: _intensify.Hawkes(1.0, _intensify.ExponentialKernel(0.5, 1.0)).fit(times, T=end), repeats
        )
        gain = -fit.loss.item() - peer.log_likelihood
        return [f"Fit {events:,} events", "intensify", ours, theirs, f"our log-likelihood less theirs: {gain:+.3f}"]

    def one_series() -> list[Any]:
        panel, totals = videos(data, "shares", single_videos), np.zeros(2)
        model = mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"]))
        for row in range(len(panel)):
            batch = panel.batch([row], train=TRAIN)
            views, shares = (
                batch.counts[0].numpy(),
                mb.Driver("shares").counts(batch.edges, drivers=batch.drivers)[0].numpy(),
            )
            totals += [
                best_time(lambda: mb.fit(model, mb.Panel(views, drivers={"shares": shares})), 1)[0],  # noqa: B023
                best_time(lambda: fit_closed_form(views, shares, np.random.default_rng(0)), 1)[0],  # noqa: B023
            ]
        return ["Fit one ACTIVE video", "the SciPy loop", *(totals / len(panel)), f"mean over {len(panel)} videos"]

    rows = [run.cells(work, [()])[()] for work in (simulation, event_fit, one_series)]
    run.table(
        ["Work", "Against", "Ours, CPU s", "Theirs", "Ratio", "Note"],
        [
            [work, peer, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.1f}×", note]
            for work, peer, ours, theirs, note in rows
        ],
    )
