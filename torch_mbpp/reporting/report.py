"""The report of a fit made in Python."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.forecasting import ForecastRule, FutureDrivers
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.inference import FitResult
from torch_mbpp.reporting._traces import position_of
from torch_mbpp.reporting.event_forecasts import predictor_of
from torch_mbpp.reporting.page import REPORT_FILE, write_page
from torch_mbpp.reporting.tables import write_tables


def write_report(
    result: FitResult,
    path: str | os.PathLike[str],
    *,
    horizon: int = 0,
    rule: ForecastRule = "model",
    drivers: FutureDrivers = KNOWN,
    step: float = 1.0,
) -> None:
    """Write the page that ``mbpp fit`` saves as ``report.html``, replacing any file at ``path``.

    Args:
        result: The fit.
        path: The file to write.
        horizon: Also forecast so many intervals, and score those that were held out.
        rule: The forecast rule, as in :meth:`FitResult.forecast`.
        drivers: The drivers over the horizon; by default the panel's own.
        step: After a fit to event times, the length of each of the horizon's steps.
    """
    position_of(result, 0)
    check_window(None, horizon)
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write to {target}. Give a file's name in a folder that exists.")
    if step != 1 and not (horizon and result.data.has_event_times):
        warn_of_no_effect("step", "it is for a forecast from event times")
    with TemporaryDirectory() as name:
        folder, predictor = Path(name), predictor_of(result, horizon, rule, drivers, step)
        write_page(predictor, folder, write_tables(predictor, folder))
        shutil.copyfile(folder / REPORT_FILE, target)
