"""What counts tell of a matrix of branching ratios, beside what event times tell of the same realisations."""

from typing import Any

import numpy as np

import torch_mbpp as mb
from experiments.runner import Run


def run(
    run: Run,
    ratios: list[list[float]],
    rates: dict[str, float],
    settings: list[dict[str, Any]],
    seen_as: dict[str, dict[str, int]],
    at_once: int,
    seed: int,
) -> None:
    names = list(rates)

    def errors(theta: float, length: int, way: str, first: int) -> dict[str, Any]:
        matrix = mb.KernelMatrix(names, ratios, mb.ExponentialKernel(theta=theta))
        truth = mb.Coupled(matrix, {name: mb.Constant(rate) for name, rate in rates.items()})
        events = mb.simulate(truth, length, at_once, seed=seed + first)
        panel = events.observe({name: np.arange(0, length + 1, width) for name, width in seen_as[way].items()})
        loss = mb.ConditionalLoss() if seen_as[way] else mb.PPLLLoss()
        result = mb.fit(mb.Coupled(mb.KernelMatrix(names)), panel, loss, starts=1, tolerance=1e-7)
        found = [(result.estimates[name], matrix.ratio(*pair).item()) for pair, name in matrix.ratio_names.items()]
        return {
            "error": [(one.value - true).tolist() for one, true in found],
            "covered": [((one.low <= true) & (true <= one.high)).tolist() for one, true in found],
            "is_zero": [[true == 0] * at_once for _, true in found],
        }

    for setting in settings:
        theta, length, firsts = setting["theta"], setting["length"], range(0, setting["series"], at_once)
        cells = run.cells(errors, [(theta, length, way, first) for first in firsts for way in seen_as])
        rows, least = [], None
        for way in seen_as:
            parts = [cells[theta, length, way, first] for first in firsts]
            error, covered, is_zero = (np.hstack([part[key] for part in parts]) for key in parts[0])
            rmse = np.sqrt(np.mean(error**2))
            least = least or rmse
            bias = np.abs(error.mean(1))[~is_zero[:, 0]].max()
            shares = (f"{np.mean(part):.1%}" for part in (covered, covered[~is_zero], covered[is_zero]))
            rows.append([way, f"{rmse:.4f}", f"{rmse / least:.2f}", f"{bias:.3f}", *shares])
        run.text(f"θ = {theta:g}: {error.shape[1]} series of length {length}, with every ratio free.")
        header = [
            "Seen as",
            "RMSE",
            "Over the first row's",
            "Largest bias",
            "Coverage",
            "Of ratios above 0",
            "Of zeros",
        ]
        run.table(header, rows)
