"""A run's forecasts in the long format of the hubverse."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet

from torch_mbpp.errors import DataWarning, warn
from torch_mbpp.forecasting.calibration import quantile_name
from torch_mbpp.forecasting.predictive import HUB_LEVELS
from torch_mbpp.io.writer import TableWriter

_NAMES = [quantile_name(level) for level in HUB_LEVELS]


def write_hub(folder: Path, target: str | None) -> None:
    """From the folder's table of forecasts, if there is one and a ``target``. A stream's name is added to that."""
    source = folder / "forecast.parquet"
    if target is None or not source.exists():
        return
    reference, rounds, unknown = pd.NaT, set(), 0
    with source.open("rb") as file, TableWriter(folder / "hub") as writer:
        for piece in pyarrow.parquet.ParquetFile(file).iter_batches():
            rows = piece.to_pandas()
            # A piece may begin in the middle of a series.
            rows["reference"] = rows["time"].where(rows["step"] == 1).ffill().fillna(reference)
            reference = rows["reference"].iloc[-1]
            rows["target"] = (f"{target} " + rows["stream"]).str.lstrip() if "stream" in rows else target
            known = rows.dropna(subset=_NAMES)
            unknown += len(rows) - len(known)
            rounds |= set(
                known.reindex(columns=["origin", "target", "reference"], fill_value=0).itertuples(index=False)
            )
            writer.write(_by_level(known))
    if unknown:
        warn(f"hub.csv leaves out {unknown:,} steps that have no forecast, since a hub takes no gaps.", DataWarning)
    if len(rounds) > len({one[:2] for one in rounds}):
        warn("The series' windows end on different dates, so they differ in hub.csv's reference_date.", DataWarning)


def _by_level(rows: pd.DataFrame) -> pd.DataFrame:
    each = rows[["reference", "target", "step", "time", "id"]].iloc[np.repeat(np.arange(len(rows)), len(_NAMES))]
    return pd.DataFrame(
        {
            "reference_date": each["reference"],
            "target": each["target"],
            "horizon": each["step"] - 1,
            "target_end_date": each["time"],
            "location": each["id"],
            "output_type": "quantile",
            "output_type_id": np.tile(HUB_LEVELS, len(rows)),
            "value": rows[_NAMES].to_numpy().ravel(),
        }
    )
