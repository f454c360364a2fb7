"""The paper's synthetic protocol: simulate Hawkes sequences, observe them, and fit each group jointly."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch

import torch_mbpp as mb
from torch_mbpp.config.recipes import LOSSES

END = 30.0
SOURCES = {"steps": lambda: mb.LHPP([0, 5, 10, 15], [7, 6, 8]), "sinusoid": lambda: mb.Sinusoid(offset=2.0).freeze()}
# The paper's fits stop at 10 for both parameters.
_BOUNDS = {"kappa": (0.0, 10.0), "theta": (1e-3, 10.0)}


@lru_cache(maxsize=2)
def realisations(dataset: str, kappa: float, theta: float, sequences: int, seed: int) -> mb.Realisation:
    model = mb.Hawkes(mb.ExponentialKernel(kappa, theta), SOURCES[dataset]())
    return mb.simulate(model, END, sequences, seed=seed, max_events=50_000_000)


def observe(sample: mb.Realisation, scenario: str, edges: np.ndarray, mixed: bool) -> mb.Panel:
    """``mixed`` keeps the observed immigrants as s, but scores all events: the paper's non-endogenous losses."""
    if not mixed:
        return sample.observe(scenario, edges)
    seen = (
        mb.MultiImpulse(sample.immigrants) if scenario in "BE" else mb.LHPP(edges, sample.counts(edges, "immigrants"))
    )
    if scenario in "ABC":
        return mb.Panel.from_events(sample.times, END, drivers={"immigrants": seen})
    return mb.Panel(sample.counts(edges), edges, drivers={"immigrants": seen})


def estimates(
    sample: mb.Realisation,
    dataset: str,
    scenario: str,
    intervals: int,
    groups: int,
    loss: str,
    process: str = "mbpp",
    mixed: bool = False,
    **method: Any,
) -> dict[str, list[float]]:
    """κ and θ of each group."""
    edges, labels = np.linspace(0, END, intervals + 1), torch.arange(len(sample)) % groups
    panel = observe(sample, scenario, edges, mixed)
    if scenario == "D":
        # All sequences have the same mean, so a group's joint loss has the minimum of its mean counts.
        counts = sample.counts(edges)
        panel = mb.Panel([counts[labels == group].mean(0) for group in range(groups)], edges)
        labels = torch.arange(groups)
    # In A and D the true s is known. The step function is 0 after its last edge, as the model takes it.
    source = SOURCES[dataset]() if scenario in "AD" else mb.Driver()
    kernel = mb.ExponentialKernel(bounds=_BOUNDS)
    model = mb.Hawkes(kernel, source) if process == "hawkes" else mb.MBPP(kernel, source, **method)
    result = mb.fit(model, panel, LOSSES[loss][panel.separable](), groups=labels, starts=2, tolerance=1e-11)
    if unfitted := set(result.status) & {"no_data", "failed"}:
        raise mb.InputError(f"Some groups ended {unfitted} in scenario {scenario} with {intervals} intervals.")
    return {name: result.parameters[name].tolist() for name in ("kappa", "theta")}


def spread(values: list[float]) -> str:
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}"
