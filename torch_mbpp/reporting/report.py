"""The report of a fit made in Python."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import ForecastRule, FutureDrivers
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.forecasts import KNOWN
from torch_mbpp.reporting._traces import position_of
from torch_mbpp.reporting.page import REPORT_FILE, write_page
from torch_mbpp.reporting.predictors import FitPredictor
from torch_mbpp.reporting.tables import write_tables


def write_report(
    result: FitResult,
    path: str | os.PathLike[str],
    *,
    horizon: int = 0,
    rule: ForecastRule = "model",
    drivers: FutureDrivers = KNOWN,
) -> None:
    """Write the page that ``mbpp fit`` saves as ``report.html``, replacing any file at ``path``.

    Args:
        result: The fit.
        path: The file to write.
        horizon: Also forecast so many intervals, and score those that were held out.
        rule: The forecast rule, as in :meth:`FitResult.forecast`.
        drivers: The drivers over the horizon; by default the panel's own.
    """
    position_of(result, 0)
    check_window(None, horizon)
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write to {target}. Give a file's name in a folder that exists.")
    if horizon and result.data.has_event_times:
        raise InputError("Forecasts are of counts, but the data are event times. Count them, or leave out horizon.")
    with TemporaryDirectory() as name:
        folder, predictor = Path(name), FitPredictor(result, horizon, rule, drivers)
        write_page(predictor, folder, write_tables(predictor, folder))
        shutil.copyfile(folder / REPORT_FILE, target)
