"""The mean intensity of simulated Hawkes sequences against ξ, for four exogenous functions."""

import numpy as np
import torch
from matplotlib.figure import Figure

import torch_mbpp as mb
from experiments.runner import Run

_SOURCES = {
    "impulse": lambda: mb.Impulse(time=1.0),
    "rectangle": lambda: mb.Rectangle(2.0, 8.0),
    "Dassios": lambda: mb.Dassios(level=0.48, initial=3.0, decay=0.8),
    "sinusoid": lambda: mb.Sinusoid(offset=2.0),
}


def run(run: Run, kappa: float, theta: float, end: float, sequences: int, seed: int) -> None:
    times, kernel = np.linspace(0, end, 201), mb.ExponentialKernel(kappa, theta)

    @torch.no_grad()
    def curves(name: str) -> list[list[float]]:
        source = _SOURCES[name]()
        hawkes = mb.Hawkes(kernel, source)
        paths = hawkes.intensity(times, mb.simulate(hawkes, end, sequences, seed=seed).times)
        band = np.quantile(paths, [0.025, 0.975], axis=0)
        mean, error = paths.mean(0), paths.std(0) / sequences**0.5
        return [
            curve.tolist() for curve in (mean, error, *band, mb.MBPP(kernel, source).intensity(times), source(times))
        ]

    figure, rows = Figure(figsize=(12, 3.2), layout="constrained"), []
    results = run.cells(curves, [(name,) for name in _SOURCES])
    for axes, ((name,), result) in zip(figure.subplots(1, 4), results.items(), strict=True):
        mean, error, low, high, exact, outside = np.array(result)
        axes.fill_between(times, low, high, color="0.88", label="95% of Hawkes paths")
        axes.plot(times, mean, color="black", linewidth=3, label="mean Hawkes λ")
        axes.plot(times, exact, color="tab:cyan", linewidth=1.2, label="MBPP ξ")
        axes.plot(times, outside, color="tab:red", linewidth=1, label="s")
        axes.set(title=name, xlabel="time")
        rows.append([name, f"{(np.abs(mean - exact)[error > 1e-12] / error[error > 1e-12]).max():.1f}"])
    figure.axes[0].set_ylabel("intensity")
    figure.axes[0].legend(frameon=False)
    run.figure(figure, "mean_intensity")
    run.table(["s(t)", "Largest gap over 200 times, in standard errors"], rows)
