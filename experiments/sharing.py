"""Shared and pooled parameters: their errors and coverage on simulated panels, and their cost on ACTIVE."""

import time
from typing import Any

import numpy as np
import torch

import torch_mbpp as mb
from experiments.active_data import TRAIN, videos
from experiments.runner import Run
from torch_mbpp.config.recipes import LOSSES

KAPPA, THETA = 0.6, 0.8
FITS = {"separate": ((), ()), "shared": (("kappa", "theta"), ()), "pooled": (("theta",), ("kappa",))}


def simulated(
    seed: int, series: int, length: int, spread: float, rates: list[float], driven: bool = False
) -> tuple[mb.Panel, torch.Tensor]:
    """Hawkes counts, and each series' κ. Backgrounds are log-uniform; if ``driven`` they follow a bursty driver."""
    rng = np.random.default_rng(seed)
    kappa, rate = rng.normal(KAPPA, spread, series), np.exp(rng.uniform(np.log(rates[0]), np.log(rates[1]), series))
    edges, driver = np.arange(length + 1), rng.gamma(0.3, 1 / 0.3, (series, length))
    source = mb.LHPP(edges, rate[:, None] * driver) if driven else mb.Constant(rate)
    counts = mb.simulate(mb.Hawkes(mb.ExponentialKernel(kappa, THETA), source), length, series, seed=seed).counts(edges)
    return mb.Panel(counts, drivers={"x": driver} if driven else None), torch.from_numpy(kappa)


def template(fit: str, driven: bool = False) -> mb.MBPP:
    model = mb.MBPP(
        mb.ExponentialKernel(),
        mb.Augmented(["x"]).set(gamma=0, nu=0).freeze("gamma", "nu") if driven else mb.Constant(),
    )
    shared, pooled = FITS[fit]
    model = model.share_across_series(*shared) if shared else model
    return model.pool_across_series(*pooled) if pooled else model


def run(run: Run, studies: list[dict], starts: int, first_seed: int, data: str, driver: str, count: int | None) -> None:
    def repeat(study: int, fit: str, seed: int) -> dict[str, Any]:
        settings = studies[study]
        panel, kappa = simulated(first_seed + seed, **settings["panel"])
        model = template(fit, settings["panel"].get("driven", False))
        estimates = mb.fit(model, panel, LOSSES[settings["loss"]][0](), starts=starts).estimates
        found, theta, truth = estimates["kappa"], estimates["theta"], KAPPA if fit == "shared" else kappa
        return {
            "bias": (found.value - truth).nanmean().item(),
            "square": (found.value - truth).square().nanmean().item(),
            "covered": ((found.low <= truth) & (truth <= found.high)).double().mean().item(),
            "covered theta": ((theta.low <= THETA) & (theta.high >= THETA)).double().mean().item(),
        }

    def cost(loss: str) -> dict[str, float]:
        panel, seconds = videos(data, driver, count), {}
        for fit in ("separate", "shared"):
            model = mb.MBPP(mb.ExponentialKernel(), mb.Augmented([driver]))
            model = model.share_across_series("kappa", "theta") if fit == "shared" else model
            # Compiled loops are loaded on first use, which counts as an import.
            mb.fit(model, panel.select(slice(600)), LOSSES[loss][0](), train=TRAIN, starts=1, max_iterations=1)
            started = time.process_time()
            mb.fit(model, panel, LOSSES[loss][0](), train=TRAIN)
            seconds[fit] = time.process_time() - started
        return seconds | {"videos": len(panel)}

    rows = []
    for index, study in enumerate(studies):
        for fit, repeats in study["repeats"].items():
            cells = list(run.cells(repeat, [(index, fit, seed) for seed in range(repeats)]).values())
            mean = {key: np.mean([cell[key] for cell in cells]) for key in cells[0]}
            worst = max(abs(cell["bias"]) for cell in cells)
            errors = f"{mean['bias']:+.3f}", f"{worst:.3f}", f"{mean['square'] ** 0.5:.3f}"
            rows.append(
                [study["name"], fit, repeats, *errors, f"{mean['covered']:.1%}", f"{mean['covered theta']:.1%}"]
            )
    run.text(f"A shared κ is judged against {KAPPA}, and the others against each series' own.")
    run.table(["Panel", "κ", "Panels", "Bias", "Largest bias", "RMSE", "Coverage κ", "Coverage θ"], rows)
    run.table(
        ["Loss", "Videos", "Separate, CPU s", "Shared kernel, CPU s", "Ratio"],
        [
            [loss, c["videos"], f"{c['separate']:.1f}", f"{c['shared']:.1f}", f"{c['shared'] / c['separate']:.2f}×"]
            for (loss,), c in run.cells(cost, [("icll",), ("gamma",)]).items()
        ],
    )
