"""Counts that only look self-exciting, and counts that are: what the default fit says of the branching ratio.

The simulators use NumPy alone, and share no code with the model.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import torch_mbpp as mb
from experiments.runner import Run

Generator = np.random.Generator


def step(rng: Generator, length: int) -> np.ndarray:
    levels = rng.permutation([15, 30])
    return rng.poisson(np.where(np.arange(length) < rng.uniform(0.25, 0.75) * length, *levels))


def trend(rng: Generator, length: int) -> np.ndarray:
    return rng.poisson(np.linspace(10, 30, length)[:: rng.choice([1, -1])])


def random_walk(rng: Generator, length: int) -> np.ndarray:
    return rng.poisson(20 * np.exp(rng.normal(0, 0.05, length).cumsum()))


def slow_wave(rng: Generator, length: int) -> np.ndarray:
    return rng.poisson(20 + 8 * np.sin(2 * np.pi * (np.arange(length) / rng.uniform(50, 150) + rng.uniform())))


def weekly_pattern(rng: Generator, length: int) -> np.ndarray:
    factors = np.roll([1.2, 1.25, 1.2, 1.1, 1.05, 0.65, 0.55], rng.integers(7))
    return rng.poisson(20 * np.resize(factors, length))


def weekend_batching(rng: Generator, length: int) -> np.ndarray:
    """Saturday's and Sunday's events are reported on Monday."""
    return rng.poisson(20 * np.resize(np.roll([3, 1, 1, 1, 1, 0, 0], rng.integers(7)), length))


def hawkes(rng: Generator, length: int, kappa: float, theta: float, mean: float = 20) -> np.ndarray:
    """Generation by generation, from an empty past."""
    generation = rng.uniform(0, length, rng.poisson(mean * (1 - kappa) * length))
    counts = np.zeros(length, dtype=int)
    while len(generation):
        counts += np.bincount(generation.astype(int), minlength=length)
        parents = np.repeat(generation, rng.poisson(kappa, len(generation)))
        generation = parents + rng.exponential(1 / theta, len(parents))
        generation = generation[generation < length]
    return counts


#: Each simulator without excitation, and the words that name its rival in a warning.
WITHOUT_EXCITATION: dict[str, tuple[Callable[[Generator, int], np.ndarray], tuple[str, ...]]] = {
    "step": (step, ("step", "drifting background")),
    "trend": (trend, ("drifting background",)),
    "random walk": (random_walk, ("drifting background",)),
    "slow wave": (slow_wave, ("drifting background",)),
    "weekly pattern": (weekly_pattern, ("weekly pattern",)),
    "weekend batching": (weekend_batching, ("weekend batching",)),
}


def run(run: Run, length: int, series: int, kinds: list[str], excited: list[dict], seed: int) -> None:
    def without(kind: str) -> dict[str, Any]:
        simulate, words = WITHOUT_EXCITATION[kind]
        rng = np.random.default_rng([seed, list(WITHOUT_EXCITATION).index(kind)])
        return _judge([simulate(rng, length) for _ in range(series)], 0.0, words)

    def with_excitation(index: int) -> dict[str, Any]:
        rng, case = np.random.default_rng([seed, 100 + index]), excited[index]
        counts = [hawkes(rng, length, case["kappa"], case["theta"]) for _ in range(case["series"])]
        return _judge(counts, case["kappa"], ())

    found = run.cells(without, [(kind,) for kind in kinds])
    run.text(f"{series} series of {length} intervals of each kind, without excitation.")
    shares: tuple[str, ...] = ("covered alone", "covered", "named", "wrong unnamed")
    run.table(
        ["Counts", "Hold 0 without rivals", "Hold 0", "Rival named", "Wrong, rival not named", "Median κ", "CPU s"],
        [
            [kind, *(f"{f[key]:.0%}" for key in shares), f"{f['median']:.2f}", f"{f['seconds']:.0f}"]
            for kind, f in zip(kinds, found.values(), strict=True)
        ],
    )
    found = run.cells(with_excitation, [(index,) for index in range(len(excited))])
    run.text(f"Hawkes counts of {length} intervals.")
    shares = ("covered alone", "silently wrong alone", "covered", "above 0.1", "rival wins")
    header = ["Cover without rivals", "Miss unwarned without", "Cover", "Exclude 0.1", "A rival wins"]
    run.table(
        ["True κ, θ", "Series", *header, "RMSE without", "RMSE"],
        [
            [f"{case['kappa']:g}, {case['theta']:g}", case["series"], *(f"{f[key]:.1%}" for key in shares)]
            + [f"{f[key]:.3f}" for key in ("rmse alone", "rmse")]
            for case, f in zip(excited, found.values(), strict=True)
        ],
    )


def _judge(counts: list[np.ndarray], truth: float, words: tuple[str, ...]) -> dict[str, Any]:
    panel, began = mb.Panel(np.stack(counts)), time.process_time()
    alone = mb.fit(mb.ExponentialKernel(), panel, "auto", rivals="off")
    result = alone.against_rivals()
    judged: dict[str, Any] = {"seconds": time.process_time() - began}
    for suffix, fit in ((" alone", alone), ("", result)):
        value, _, low, high = (part.numpy() for part in vars(fit.estimates["branching_ratio"]).values())
        covered = (low <= truth) & (truth <= high)
        judged |= {f"covered{suffix}": covered.mean(), f"rmse{suffix}": np.sqrt(np.mean((value - truth) ** 2))}
        judged[f"silently wrong{suffix}"] = np.mean(~covered & np.array([not row for row in fit.warnings]))
    named = np.array([any(word in message for word in words for message in row) for row in result.warnings])
    judged |= {"named": named.mean(), "wrong unnamed": np.mean(~covered & ~named), "median": float(np.median(value))}
    judged |= {"above 0.1": np.mean(low > 0.1), "rival wins": np.mean([bool(names) for names in result.rival])}
    return {name: float(number) for name, number in judged.items()}
