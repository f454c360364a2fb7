"""One-step scores in a run's metrics and summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.one_step import check_one_step

_SCORES = ("log_score", "rps")


def one_step_if_any(result: FitResult, sums: list[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The table in pieces. Each leaves its :func:`one_step_sums` in ``sums``."""
    try:
        check_one_step(result.task, result.data, result.train)
    except InputError:
        return
    last = None
    try:
        for piece in result.one_step_parts():
            if len(piece):
                sums.append(one_step_sums(piece))
                last = piece["id"].iloc[-1]
                yield piece
    except InputError as error:  # The fit itself needs no driver after its window.
        where = "" if last is None else f" after the series {last!r}"
        warn(f"There are no one-step scores{where}. {error}", DataWarning)


def one_step_sums(table: pd.DataFrame) -> pd.DataFrame:
    """The number of scored counts and the sums of their scores, with a row for each stream, or one named ""."""
    table = table.dropna(subset="mean")
    parts = table.groupby("stream", sort=False) if "stream" in table else [("", table)]
    sums = {name: [len(rows), *(rows[key].to_numpy().sum() for key in _SCORES)] for name, rows in parts if len(rows)}
    return pd.DataFrame.from_dict(sums, orient="index", dtype=float, columns=["counts", *_SCORES])


def one_step_metrics(sums: list[pd.DataFrame]) -> dict[str, Any]:
    if not sums or (table := pd.concat(sums)).empty:
        return {}
    by_stream = {name: _means(rows) for name, rows in table.groupby(level=0, sort=False) if name != ""}
    return {"one_step": _means(table) | ({"streams": by_stream} if by_stream else {})}


def _means(sums: pd.DataFrame) -> dict[str, Any]:
    counts = int(sums["counts"].sum())
    means = {name: float(sums[name].to_numpy().sum()) / counts for name in _SCORES}
    return {"counts": counts, **{name: mean if np.isfinite(mean) else None for name, mean in means.items()}}


def one_step_line(metrics: dict[str, Any]) -> str:
    if not (scores := metrics.get("one_step")):
        return ""
    log_score, rps = ("not finite" if scores[key] is None else f"{scores[key]:.4g}" for key in ("log_score", "rps"))
    return f"One step ahead, over {scores['counts']:,} held-out counts: mean log score {log_score}, mean RPS {rps}."
