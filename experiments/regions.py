"""Regions: held-out scores on real counts, the coverage of intervals on simulated ones, and the cost of many."""

import resource
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torch_mbpp as mb
from experiments.runner import Run, shared_file
from torch_mbpp import workflows
from torch_mbpp.forecasting import FutureDrivers

TRUTH = {"kappa": 0.5, "theta": 0.8, "spread": 0.25, "distance_power": 2.0, "dispersion": 0.5}
_LAGS, _REACH = 14, 3


def simulated(
    regions: int, length: int, seed: int, missing: float = 0.0, spread: float = TRUTH["spread"]
) -> tuple[mb.Panel, list[tuple[str, str]], np.ndarray]:
    """Negative binomial counts on a square lattice, its borders, and the ratios ``(target, source)``."""
    rng = np.random.default_rng(seed)
    x, y = np.divmod(np.arange(regions), int(np.ceil(regions**0.5)))
    borders = abs(x - x[:, None]) + abs(y - y[:, None])
    pull = np.where((borders > 0) & (borders <= _REACH), np.maximum(borders, 1) ** -TRUTH["distance_power"], 0)
    ratios = TRUTH["kappa"] * np.eye(regions) + spread * pull / pull.sum(0)
    by_lag = np.diff(-np.expm1(-TRUTH["theta"] * (1.5 + np.arange(_LAGS))), prepend=0)
    nu, counts = np.exp(rng.normal(0, 0.5, regions)), np.zeros((regions, 4 * _LAGS + length))
    for t in range(_LAGS, counts.shape[1]):
        mean = nu + ratios @ (counts[:, t - _LAGS : t] @ by_lag[::-1] / by_lag.sum())
        counts[:, t] = rng.negative_binomial(mean / TRUTH["dispersion"], 1 / (1 + TRUTH["dispersion"]))
    counts = np.where(rng.random((regions, length)) < missing, np.nan, counts[:, -length:])
    return mb.Panel(counts), [(str(a), str(b)) for a, b in np.argwhere(borders == 1)], ratios


def picture() -> Figure:
    """What 100 more events in the middle of a lattice bring elsewhere, by a fit and in truth."""
    panel, links, ratios = simulated(49, 150, 0)
    result = mb.fit_regions(mb.Regions(panel.ids, links), panel)
    fitted = result.forecast(100, drivers=FutureDrivers(extra={"24": {151: 100}})) - result.forecast(100)
    maps = {"fitted to 150 intervals": fitted.sum(1).numpy(), "true": 100 * np.linalg.inv(np.eye(49) - ratios)[:, 24]}
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    figure.suptitle("Further events in each of 49 regions, after 100 are added in the middle one")
    for ax, (title, events) in zip(figure.subplots(1, 2), maps.items(), strict=True):
        further = (events - 100 * (np.arange(49) == 24)).reshape(7, 7)
        ax.imshow(further, cmap="Blues", vmin=0, vmax=16)
        for (row, column), value in np.ndenumerate(further):
            ax.text(column, row, f"{value:.0f}", ha="center", va="center", color="white" if value > 9 else "black")
        ax.set(title=title, xticks=[], yticks=[])
    return figure


def run(run: Run, choices: list[dict], scored: list[dict], sizes: list[int], length: int, coverage: dict) -> None:
    def tried(index: int, candidate: str) -> str:
        """The mean log score after each origin, all within the training rows."""
        options = dict(choices[index])
        options |= options.pop("candidates")[candidate] | {"neighbours": shared_file(options["neighbours"])}
        origins, ahead, data = options.pop("origins"), options.pop("ahead"), shared_file(options.pop("data"))
        tables = {origin: workflows.fit(data, train=origin, **options).table("one_step") for origin in origins}
        return f"{np.mean([rows['log_score'][rows['time'] <= at + ahead].mean() for at, rows in tables.items()]):.4f}"

    def timed(data: object, folder: str, **options: Any) -> tuple[workflows.Run, float]:
        # Modules that load on first use are imports, and are not timed.
        import torch_mbpp.reporting.regions.page
        import torch_mbpp.workflows._fit  # noqa: F401

        started = time.process_time()
        return workflows.fit(data, out=run.folder / folder, overwrite=True, **options), time.process_time() - started

    def score(index: int) -> list[Any]:
        options = dict(scored[index])
        name, last, data = options.pop("name"), options.pop("last"), shared_file(options.pop("data"))
        options |= {"config": Path(__file__).parents[1] / options["config"]} if "config" in options else {}
        done, seconds = timed(data, f"scored-{index}", **options | {"neighbours": shared_file(options["neighbours"])})
        rows = done.table("one_step").query(f"time <= {last}")
        return [name, len(rows), f"{rows['log_score'].mean():.4f}", f"{rows['rps'].mean():.4f}", f"{seconds:.1f}"]

    def cost(regions: int) -> list[Any]:
        panel, links, _ = simulated(regions, length, 0)
        pd.DataFrame(links, columns=["from", "to"]).to_csv(borders := run.folder / "borders.csv", index=False)
        started = time.process_time()
        mb.fit_regions(mb.Regions(panel.ids, links), panel)
        fitting = time.process_time() - started
        seconds = timed(panel, "cost", neighbours=borders)[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return [regions, f"{fitting:.2f}", f"{seconds:.2f}", f"{peak:.2f}"]

    def covered(missing: float, seed: int) -> dict[str, float]:
        panel, links, ratios = simulated(coverage["regions"], coverage["length"] + 4, seed, missing)
        result = mb.fit_regions(mb.Regions(panel.ids, links), panel, train=coverage["length"])
        truths = {name: (result.common[name], value) for name, value in TRUTH.items()}
        truths["spectral radius"] = result.spectral_radius, abs(np.linalg.eigvals(ratios)).max()
        found = {name: float(one.low <= value <= one.high) for name, (one, value) in truths.items()}
        table = result.excitation().query("source != target")
        true = ratios[table["target"].astype(int), table["source"].astype(int)]
        found["links"] = ((table["branching_ratio_low"] <= true) & (true <= table["branching_ratio_high"])).mean()
        paths, later = result.paths(4, seed=seed).numpy(), result.future(4)[0].ahead.observed.numpy()
        # A tie counts in part, or whole numbers would seem to be covered more often.
        ranks = (paths < later).mean(0) + np.random.default_rng(seed).random(later.shape) * (paths == later).mean(0)
        return found | {"80% forecasts": (abs(ranks - 0.5) < 0.4)[~np.isnan(later)].mean()}

    run.figure(picture(), "regions")
    for index, choice in enumerate(choices):
        cells = run.cells(tried, [(index, name) for name in choice["candidates"]])
        run.table([Path(choice["data"]).name, "Log score"], [(name, value) for (_, name), value in cells.items()])
    header = ["Data", "Counts", "Log score", "RPS", "CPU s"]
    run.table(header, run.cells(score, [(index,) for index in range(len(scored))]).values())
    header = ["Regions", "Fit, CPU s", "Whole run, CPU s", "Peak GB"]
    run.table(header, run.cells(cost, [(size,) for size in sizes]).values())
    rows = {}
    for missing in coverage["missing"]:
        cells = run.cells(covered, [(missing, seed) for seed in range(coverage["repeats"])])
        rows[f"{missing:.0%}"] = pd.DataFrame(cells.values()).mean()
    table = pd.DataFrame(rows)
    run.table(["Missing", *table.index], [[name, *(f"{x:.0%}" for x in column)] for name, column in table.items()])
