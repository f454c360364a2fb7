"""Each FluSight round, fitted afresh to the data as they then stood, and scored against the baseline of CDC's hub."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.runner import Run, shared_file
from torch_mbpp import workflows
from torch_mbpp.errors import MBPPWarning
from torch_mbpp.reporting import plot_forecast

_KEYS = ["location", "step", "as_of"]


def run(run: Run, methods: dict[str, dict[str, Any]], every: int, picture: dict[str, Any]) -> None:
    """``methods`` are options of ``workflows.fit``. The rounds are thinned to one in ``every``."""
    versions, final, hub = (
        pd.read_csv(shared_file(f"data/flusight/{name}.csv.gz"), dtype={"location": str})
        for name in ("admissions", "final", "hub_scores")
    )

    def forecast(method: str, as_of: str) -> dict[str, Any]:
        # The last round, which is the largest, is timed with its report.
        output: dict[str, Any] = {"out": run.folder / method, "overwrite": True} if as_of == rounds[-1] else {}
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=MBPPWarning):
            done = workflows.fit(versions[versions["as_of"] <= as_of], **output, **methods[method])
        seconds, steps = time.process_time() - start, done.table("forecast")
        outside = (steps["forecast"] < steps["q05"]) | (steps["forecast"] > steps["q95"].clip(lower=1))
        scores = _scores(done.table("hub").astype({"target_end_date": str}), final).assign(as_of=as_of)
        return {"seconds": seconds, "outside": int(outside.sum()), "scores": scores.to_dict("list")}

    rounds = sorted(hub["as_of"].unique())[::every]
    cells = run.cells(forecast, [(method, as_of) for method in methods for as_of in rounds])
    own = [pd.DataFrame(cell["scores"]).assign(model=method) for (method, _), cell in cells.items()]
    baseline = hub[hub["model"] == "baseline"].set_index(_KEYS)[["wis", "log_wis"]]
    scores = pd.concat([*own, hub[hub["as_of"].isin(rounds)]]).join(baseline, _KEYS, "inner", rsuffix="_baseline")
    # A season runs from August.
    scores["season"] = (pd.to_datetime(scores["as_of"]) - pd.DateOffset(months=7)).dt.year
    rows = []
    for (model, season), part in scores.groupby(["model", "season"], sort=False):
        ratios = " / ".join(f"{part[k].sum() / part[f'{k}_baseline'].sum():.3f}" for k in ("wis", "log_wis"))
        rows.append([model, season, ratios, f"{part['in50'].mean():.1%}", f"{part['in95'].mean():.1%}", len(part)])
    run.table(["Method", "Season from", "WIS over the baseline's, counts / logs", "50%", "95%", "Forecasts"], rows)
    for method in methods:
        seconds, outside = cells[method, rounds[-1]]["seconds"], sum(cells[method, one]["outside"] for one in rounds)
        run.text(
            f"{method}: the last round takes {seconds:.1f} CPU seconds. "
            f"{outside} forecasts lie outside their own q05 to q95."
        )
    if picture:
        _draw(run, versions, methods[picture["method"]], picture["location"], picture["train"])


def _draw(run: Run, versions: pd.DataFrame, options: dict[str, Any], location: str, train: int) -> None:
    with warnings.catch_warnings(action="ignore", category=MBPPWarning):
        result = workflows.fit(versions, train=train, **options).result
    assert result is not None
    figure = Figure(figsize=(7.5, 3.3), layout="constrained")
    axes = plot_forecast(result, location, horizon=4, rule="paths", ax=figure.add_subplot())
    axes.set_title(f"Weekly admissions in location {location}, forecast from the data as they then stood", pad=20)
    run.figure(figure, "flusight")


def _scores(submitted: pd.DataFrame, final: pd.DataFrame) -> pd.DataFrame:
    """The hub's own measures, from the file that it would be sent."""
    table = submitted.pivot(index=["location", "target_end_date", "horizon"], columns="output_type_id", values="value")
    observed = final.set_index(["location", "date"])["value"].reindex(table.index.droplevel("horizon")).to_numpy()
    levels, quantiles = table.columns.to_numpy(float), table.to_numpy(float)

    def wis(errors: np.ndarray) -> np.ndarray:
        return 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(1)

    columns = {
        "location": table.index.get_level_values("location"),
        "step": table.index.get_level_values("horizon") + 1,
        "wis": wis(observed[:, None] - quantiles),
        "log_wis": wis(np.log1p(observed[:, None]) - np.log1p(quantiles)),
        "in50": ((table[0.25] <= observed) & (observed <= table[0.75])).to_numpy(),
        "in95": ((table[0.025] <= observed) & (observed <= table[0.975])).to_numpy(),
    }
    return pd.DataFrame(columns).dropna()
