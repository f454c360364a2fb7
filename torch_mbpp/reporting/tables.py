"""A run's tables and scores, made a few thousand series at a time."""

from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torch_mbpp.inference.streams import CoupledResult
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.reporting._forecast_tables import ForecastTables
from torch_mbpp.reporting._stream_tables import write_stream_forecasts
from torch_mbpp.reporting.hub import write_hub
from torch_mbpp.reporting.predictors import Predictor, SavedFitPredictor

_TOO_LONG_FOR_CSV = ("fitted",)


def write_tables(predictor: Predictor, folder: Path) -> dict[str, Any]:
    """Write the predictor's own tables and any forecasts. Returns what ``metrics.json`` holds."""
    # The files stay open, so that they are written while the forecasts are made.
    with ExitStack() as files:
        for name, pieces in predictor.tables().items():
            writer = files.enter_context(TableWriter(folder / name, csv=name not in _TOO_LONG_FOR_CSV))
            for piece in pieces:
                writer.write(piece)
        metrics = {"series": len(predictor.panel), **predictor.metrics()}
        metrics |= _write_forecasts(predictor, folder) if predictor.horizon else {}
    write_hub(folder, predictor.outputs.hub_target)
    return metrics


def _write_forecasts(predictor: Predictor, folder: Path) -> dict[str, Any]:
    if isinstance(predictor, SavedFitPredictor) and isinstance(predictor.result, CoupledResult):
        return write_stream_forecasts(
            predictor.result, predictor.horizon, predictor.rule, predictor.drivers, folder, predictor.outputs
        )
    with ForecastTables(predictor.panel, folder, predictor.drivers, predictor.outputs) as tables:
        for rows in predictor.parts(predictor.horizon):
            made = predictor.predict(rows)
            labels = {} if predictor.splits is None else {"split": predictor.splits[rows]}
            scored = np.isin(labels["split"], ["test", "new"]) if labels else True
            tables.write(made.batch, made.forecast, made.predictive, scored, **labels)
    blend = predictor.result.blend if isinstance(predictor, SavedFitPredictor) and predictor.rule == "paths" else None
    chosen = {"blend": {**asdict(blend), "in_words": str(blend)}} if blend else {}
    return {"forecast_rule": predictor.rule, **chosen, **tables.metrics(predictor.calibration)}
