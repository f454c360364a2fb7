"""Which series a report shows, and their forecasts as the run wrote them."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torch_mbpp.data import Panel
from torch_mbpp.errors import DataWarning
from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.inference import FitResult
from torch_mbpp.reporting._frames import observed_and_fitted
from torch_mbpp.reporting._traces import Counts, training_batch

#: Up to this many series are all shown.
FEW = 6
_MOST_SERIES, _MOST_INTERVALS = 1000, 300_000
_OF_EACH_KIND = 2


def sample(positions: np.ndarray, workloads: np.ndarray) -> np.ndarray:
    """Series spread evenly over ``positions``, few enough for one batch."""
    count = min(len(positions), _MOST_SERIES, max(FEW + 1, _MOST_INTERVALS // max(workloads[positions].max(), 1)))
    return positions[np.linspace(0, len(positions) - 1, count).astype(int)]


def fitted_positions(result: FitResult) -> np.ndarray:
    return (result.solution.status[result.rows] < NO_DATA).nonzero()[:, 0].cpu().numpy()


@torch.no_grad()
def training_errors(result: FitResult, positions: np.ndarray) -> pd.DataFrame:
    """By position, each series' ``total`` and its ``error``: the absolute errors as a share of that."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit has given them.
        shown, fitted = observed_and_fitted(*training_batch(result, positions))
    total, misses = shown.counts.sum(1), torch.where(shown.mask, shown.counts - fitted, 0).abs().sum(1)
    return pd.DataFrame({"total": total.cpu().numpy(), "error": (misses / total).cpu().numpy()}, index=positions)


def choose(errors: pd.DataFrame) -> dict[str, list[int]]:
    """The largest, typical and worst series. Tiny ones always fit badly, so the worst are from the larger half."""
    left = errors.dropna().query("total > 0").sort_values("error", kind="stable")
    middle = max((len(left) - _OF_EACH_KIND) // 2, 0)
    typical = left.index[middle : middle + _OF_EACH_KIND]
    larger = left[left.total >= left.total.median()].drop(typical, errors="ignore")
    worst = larger.index[::-1][:_OF_EACH_KIND]
    largest = left.drop([*typical, *worst]).nlargest(_OF_EACH_KIND, "total").index
    return {"Typical": list(typical), "Largest": list(largest), "Worst": list(worst)}


class Forecasts:
    """Some series' rows of a run's forecast table; empty if the run has none, or if its steps are not the data's."""

    def __init__(self, folder: Path, panel: Panel, positions: Sequence[int] | np.ndarray) -> None:
        self._position = {panel.ids[position]: position for position in positions}
        path = folder / "forecast.parquet"
        self._table = pd.DataFrame(columns=["id", "forecast", "observed"])
        if path.exists() and self._position and not panel.has_event_times:
            self._table = pd.read_parquet(path, filters=[("id", "in", list(self._position))])

    def of(self, name: str) -> Counts | None:
        rows = self._table[self._table["id"] == name]
        if rows.empty:
            return None
        values = rows.reindex(columns=["observed", "forecast", "q10", "q90"]).to_numpy(float)
        return Counts(rows["time"].to_numpy(), *values.T)

    def totals(self) -> pd.Series:
        """Each series' forecast total, by position."""
        return self._table["forecast"].groupby(self._table["id"].map(self._position)).sum()

    def errors(self) -> pd.DataFrame:
        """As :func:`training_errors`, over the observed part of the horizon."""
        seen = self._table.dropna(subset=["observed", "forecast"])
        columns = pd.DataFrame({"total": seen["observed"], "error": (seen["observed"] - seen["forecast"]).abs()})
        sums = columns.astype(float).groupby(seen["id"].map(self._position)).sum().query("total > 0")
        return sums.assign(error=sums["error"] / sums["total"])
