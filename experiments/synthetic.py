"""The tables of the paper's section 7 and appendix, beside the printed values."""

from itertools import product
from pathlib import Path

import pandas as pd

from experiments.recovery import estimates, realisations, spread
from experiments.runner import Run


def run(
    run: Run,
    table: str,
    scenario: str,
    datasets: list[str],
    truths: list[list[float]],
    intervals: list[int],
    sequences: int,
    groups: int,
    seed: int,
    fits: list[dict],
) -> None:
    settings = {fit["name"]: {key: value for key, value in fit.items() if key != "name"} for fit in fits}

    def recover(dataset: str, kappa: float, theta: float, name: str, count: int) -> dict[str, list[float]]:
        sample = realisations(dataset, kappa, theta, sequences, seed)
        return estimates(sample, dataset, scenario, count, groups, **settings[name])

    keys = [
        (dataset, *truth, name, count) for dataset, truth, name, count in product(datasets, truths, settings, intervals)
    ]
    printed = pd.read_csv(Path(__file__).with_name("paper_values.csv"), comment="#").query("table == @table")
    paper = {tuple(row[1:6]): row[6:] for row in printed.itertuples(index=False)}
    rows = []
    for key, found in run.cells(recover, keys).items():
        theirs = [f"{m:g} ± {sd:g}" for m, sd in (paper[key][:2], paper[key][2:])] if key in paper else ["", ""]
        dataset, kappa, theta, name, count = key
        rows.append(
            [dataset, f"{kappa}, {theta}", name, count, spread(found["kappa"]), spread(found["theta"]), *theirs]
        )
    run.text(f"Scenario {scenario}: mean ± standard deviation over {groups} groups of {sequences // groups} sequences.")
    run.table(["s(t)", "True κ, θ", "Fit", "Intervals", "κ", "θ", "Paper's κ", "Paper's θ"], rows)
