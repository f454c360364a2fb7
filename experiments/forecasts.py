"""The default forecast of each series beside the baselines: on ACTIVE, on sparse counts and on epidemics."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import torch_mbpp as mb
from experiments.active_data import HORIZON, TRAIN, videos
from experiments.runner import Run, shared_file
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import build, resolve, resolve_rule
from torch_mbpp.forecasting import last_week
from torch_mbpp.inference.backtesting import BASELINES, SCORES
from torch_mbpp.io.tables import read_table

_TITLES = ["APE", "sMAPE", "MASE", "Quantile score", "Counts covered", "Totals covered"]


def run(
    run: Run,
    data: str,
    driver: str,
    count: int | None,
    starts: int,
    baselines: list[str],
    variants: dict[str, dict[str, Any]],
    tuning_count: int,
    candidates: dict[str, dict[str, Any]],
    epidemics: dict[str, dict[str, Any]],
    origins: int,
    poisson_count: int,
) -> None:
    panel = videos(data, driver, count)

    def active(name: str) -> dict[str, Any]:
        others = baselines if name == "defaults" else []
        result = _backtest(panel, [TRAIN], HORIZON, starts, others, **variants.get(name, {}))
        own = result.scores[result.scores["method"] == "model"].set_index("id")
        size = pd.Series(panel.batch(train=TRAIN).counts.sum(1).numpy(), panel.ids)[own.index]
        fifths = own.groupby(pd.qcut(size.rank(method="first"), 5, labels=False))[["coverage", "total_coverage"]]
        return {"rows": _rows(result, name), "fifths": fifths.mean().to_numpy().T.tolist()}

    results = run.cells(active, [(name,) for name in ("defaults", *variants)])
    run.text(f"## ACTIVE\n\n{len(panel):,} videos of a rebuilt subset, driven by {driver}; days 1-90 to days 91-120.")
    run.table(["Method", *_TITLES], [row for result in results.values() for row in result["rows"]])
    run.text("The defaults' 80% intervals, by fifths of the videos' views in days 1-90:")
    shares = zip(("Counts", "Totals"), results["defaults",]["fifths"], strict=True)
    run.table(["", "Smallest", 2, 3, 4, "Largest"], [[name, *(f"{s:.1%}" for s in row)] for name, row in shares])

    def candidate(name: str) -> list[list[str]]:
        sample = videos(data, driver, tuning_count)
        return _rows(_backtest(sample, [TRAIN - HORIZON], HORIZON, starts, [], **candidates[name]), name)

    results = run.cells(candidate, [(name,) for name in candidates])
    run.text(f"## Choosing the defaults\n\n{tuning_count:,} videos, inside the training window: days 1-60 to 61-90.")
    run.table(["Method", *_TITLES], [row for rows in results.values() for row in rows])

    def sparse(_: str) -> list[list[str]]:
        rates = np.geomspace(0.03, 1.5, poisson_count)
        series = mb.Panel(np.random.default_rng(0).poisson(rates[:, None], (poisson_count, 114)))
        result = mb.fit(mb.ExponentialKernel(), series, mb.GammaLoss(half_life=14), train=100, starts=starts)
        batch = series.batch(train=100, horizon=14)
        made = {"defaults": result.blended(14).forecast(14, "paths"), "rule robust": result.forecast(14, "robust")}
        errors = {name: (own - batch.ahead.observed).sum(1).abs().mean() for name, own in made.items()}
        baseline = (last_week(batch) - batch.ahead.observed).sum(1).abs().mean()
        return [[name, f"{error / baseline:.2f}"] for name, error in errors.items()]

    run.text(f"## Sparse counts\n\n{poisson_count:,} Poisson series of rates 0.03 to 1.5; 14 steps after 100.")
    run.table(["Method", "Error of the total over last week's"], run.cells(sparse, [("sparse",)])["sparse",])

    def epidemic(name: str) -> list[list[str]]:
        options = dict(epidemics[name])
        horizon, path = options.pop("horizon"), shared_file(options.pop("data"))
        series = read_table(path, **options)
        length = int(series.lengths[0])
        cuts = np.linspace(length - horizon, length // 4, origins).astype(int)[::-1].tolist()
        rows = _rows(_backtest(series, cuts, horizon, starts, BASELINES), "defaults")
        unknown = _backtest(series, cuts, horizon, starts, [], drivers="recent_mean")
        return [[row[0], *row[2:]] for row in (rows[0], *_rows(unknown, "imports unknown"), *rows[1:])]

    for (name,), rows in run.cells(epidemic, [(name,) for name in epidemics]).items():
        horizon = epidemics[name]["horizon"]
        run.text(f"## {name}\n\n{horizon} days ahead of {origins} origins, spread over the last three quarters.")
        run.table(["Method", *_TITLES[1:]], rows)


def _backtest(
    panel: mb.Panel,
    origins: list[int],
    horizon: int,
    starts: int,
    baselines: Any,
    forecast: Any = "auto",
    drivers: Any = "known",
    **model: Any,
) -> mb.Backtest:
    """With every choice that is not given resolved as ``mbpp fit`` resolves it."""
    options = ModelOptions(**model)
    task = build(resolve(options, panel, horizon)[0], panel.driver_names, panel.separable)
    with warnings.catch_warnings():
        # The few 119-day videos have no driver for day 120, and no count to score it on either.
        warnings.filterwarnings("ignore", ".*after the origin", mb.DataWarning)
        return mb.backtest(
            task.model,
            panel,
            task.loss,
            origins=origins,
            horizon=horizon,
            rule=resolve_rule(forecast, options, horizon),
            blend="on" if options.loss == "auto" and forecast == "auto" else "off",
            drivers=mb.FutureDrivers(drivers),
            baselines=baselines,
            starts=starts,
        )


def _rows(result: mb.Backtest, name: str) -> list[list[str]]:
    return [
        [name if method == "model" else str(method)]
        + [f"{row[key]:.1%}" if "coverage" in key else f"{row[key]:.3g}" for key in SCORES]
        for method, row in result.summary().iterrows()
    ]
