"""One-step scores in a run's metrics and summary."""

from typing import Any

import numpy as np
import pandas as pd

from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.one_step import check_one_step


def one_step_if_any(result: FitResult) -> pd.DataFrame | None:
    try:
        check_one_step(result.task, result.data, result.train)
    except InputError:
        return None
    try:
        return result.one_step()
    except InputError as error:  # The fit itself needs no driver after its window.
        warn(f"There are no one-step scores. {error}", DataWarning)
        return None


def one_step_metrics(table: pd.DataFrame | None) -> dict[str, Any]:
    if table is None or (table := table.dropna(subset="mean")).empty:
        return {}
    streams = table.groupby("stream", sort=False) if "stream" in table else ()
    by_stream = {name: _means(rows) for name, rows in streams}
    return {"one_step": _means(table) | ({"streams": by_stream} if by_stream else {})}


def _means(table: pd.DataFrame) -> dict[str, Any]:
    means = {name: float(table[name].to_numpy().mean()) for name in ("log_score", "rps")}
    return {"counts": len(table), **{name: mean if np.isfinite(mean) else None for name, mean in means.items()}}


def one_step_line(metrics: dict[str, Any]) -> str:
    if not (scores := metrics.get("one_step")):
        return ""
    log_score, rps = ("not finite" if scores[key] is None else f"{scores[key]:.4g}" for key in ("log_score", "rps"))
    return f"One step ahead, over {scores['counts']:,} held-out counts: mean log score {log_score}, mean RPS {rps}."
