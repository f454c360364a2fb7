"""Marked cascades: whether β is recovered, and how often the 80% interval holds the final size.

The simulator uses NumPy alone, and shares no code with the model.
"""

import time
from typing import Any

import numpy as np

import torch_mbpp as mb
from experiments.runner import Run
from torch_mbpp.config import model_and_loss

_MEAN_LOG, _SPREAD_LOG = 4.0, 1.5


def cascade(rng: np.random.Generator, beta: float, ratio: float, first: float, case: dict[str, Any]) -> np.ndarray:
    """Times and followers to the very end. 1 + followers is log-normal; the first post has about ``first`` children."""
    mean = np.exp(beta * _MEAN_LOG + (beta * _SPREAD_LOG) ** 2 / 2)
    times, sizes = np.zeros(1), np.array([(first / ratio * mean) ** (1 / beta)])
    found = []
    while len(times):
        found.append(np.stack([times, sizes - 1]))
        times = np.repeat(times, rng.poisson(ratio * sizes**beta / mean))
        times = times + rng.exponential(1, len(times))
        if case.get("fading"):
            times = times[rng.uniform(size=len(times)) < 1 / (1 + times / case["halving"])]
        sizes = rng.lognormal(_MEAN_LOG, _SPREAD_LOG, len(times)).clip(1)
    return np.concatenate(found, axis=1)


def run(run: Run, beta: float, cases: list[dict], seed: int) -> None:
    def one(index: int, repeat: int) -> dict[str, list[float]]:
        rng, case, began = np.random.default_rng([seed, index, repeat]), cases[index], time.process_time()
        shapes, count = case.get("ratios"), case["series"]
        ratios = np.full(count, case["ratio"]) if shapes is None else rng.beta(shapes[0], shapes[1], count)
        whole = [cascade(rng, beta, ratio, rng.uniform(*case["first"]), case) for ratio in ratios]
        seen = [events[:, events[0] <= case["end"]] for events in whole]
        panel = mb.Panel.from_events([events[0] for events in seen], case["end"], marks=[events[1] for events in seen])
        options = {name: case[name] for name in ("fading", "shared", "pooled", "priors") if name in case}
        result = mb.fit(model_and_loss(panel, background="none", **options)[0], panel, starts=3)
        sizes, truth = result.final_size(), np.array([events.shape[1] for events in whole])
        found = result.estimates["beta"]
        value, low, high = (
            part.numpy()[: 1 if "beta" in result.shared else None] for part in (found.value, found.low, found.high)
        )
        return {
            "beta": value.tolist(),
            "beta held": ((low <= beta) & (beta <= high)).tolist(),
            "held": ((sizes["q10"] <= truth) & (truth <= sizes["q90"])).tolist(),
            "bounded": np.isfinite(sizes["q90"]).tolist(),
            "seen": (sizes["observed"] / truth).tolist(),
            "miss": (sizes["q50"] / truth - 1).abs().tolist(),
            "size": truth.tolist(),
            "seconds": [time.process_time() - began],
        }

    cells, rows = run.cells(one, [(k, repeat) for k, case in enumerate(cases) for repeat in range(case["fits"])]), []
    for k, case in enumerate(cases):
        own = [cell for (index, _), cell in cells.items() if index == k]
        got = {name: np.concatenate([cell[name] for cell in own]) for name in own[0]}
        rows.append(
            [
                case["name"],
                f"{case['fits']} × {case['series']}",
                f"{np.median(got['size']):.0f}",
                f"{np.median(got['seen']):.0%}",
            ]
            + [f"{got['beta'].mean():.3f} ± {got['beta'].std():.3f}"]
            + [f"{got[name].mean():.0%}" for name in ("beta held", "held", "bounded")]
            + [f"{np.median(got['miss']):.0%}", f"{got['seconds'].sum():.0f}"]
        )
    run.text(
        f"The true β is {beta}. Size, the share seen and the miss of the median forecast are medians over cascades."
    )
    header = [
        "Fit",
        "Fits × cascades",
        "Size",
        "Seen",
        "β",
        "95% holds β",
        "80% holds size",
        "Has upper limit",
        "Miss",
        "CPU s",
    ]
    run.table(header, rows)
