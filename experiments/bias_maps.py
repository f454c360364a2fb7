"""The mean error of κ and θ in scenario F, over a grid of true values."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from experiments.recovery import estimates, realisations
from experiments.runner import Run


def run(
    run: Run, kappas: list[float], thetas: list[float], intervals: list[int], sequences: int, groups: int, seed: int
) -> None:
    def bias(kappa: float, theta: float, count: int) -> list[float]:
        sample = realisations("sinusoid", kappa, theta, sequences, seed)
        found = estimates(sample, "sinusoid", "F", count, groups, "icll")
        return [float(np.mean(found["kappa"]) - kappa), float(np.mean(found["theta"]) - theta)]

    cells = run.cells(bias, product(kappas, thetas, intervals))
    errors = np.reshape(list(cells.values()), (len(kappas), len(thetas), len(intervals), 2))
    figure = Figure(figsize=(2 + 2.1 * len(intervals), 5), layout="constrained")
    grid = figure.subplots(2, len(intervals), sharex=True, sharey=True, squeeze=False)
    for index, (row, symbol, limit) in enumerate(zip(grid, "κθ", (0.02, 0.3), strict=True)):
        for column, (axes, count) in enumerate(zip(row, intervals, strict=True)):
            image = axes.pcolormesh(thetas, kappas, errors[:, :, column, index], cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(title=f"{count} intervals" if index == 0 else "", xlabel="true θ" if index else "")
        row[0].set_ylabel("true κ")
        figure.colorbar(image, ax=row, label=f"fitted − true {symbol}", extend="both")
    run.figure(figure, "bias_maps")
    sizes = np.abs(errors).reshape(-1, len(intervals), 2)
    run.table(
        ["Intervals", "Median error of κ", "Largest", "Median error of θ", "Largest"],
        [
            [count, *(f"{summary(sizes[:, k, p]):.3f}" for p in (0, 1) for summary in (np.median, np.max))]
            for k, count in enumerate(intervals)
        ],
    )
