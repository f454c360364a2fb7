"""The work of ``forecast``, from a saved fit or a saved network."""

from pathlib import Path
from typing import Any

import numpy as np

from torch_mbpp.config.options import ForecastOptions
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.forecasting import Calibration, FutureDrivers
from torch_mbpp.inference.streams.ahead import check_ahead
from torch_mbpp.io.active import is_active_file
from torch_mbpp.io.model_file import read_model_file
from torch_mbpp.io.saved_fit import restore_fit
from torch_mbpp.io.saved_network import check_intervals, from_content
from torch_mbpp.io.saved_regions import REGIONS
from torch_mbpp.io.saved_result import saved_panel
from torch_mbpp.io.sources import ACTIVE_OPTIONS, locate, read
from torch_mbpp.reporting.event_forecasts import predictor_of
from torch_mbpp.reporting.predictors import NetworkPredictor, SavedFitPredictor
from torch_mbpp.workflows import _regions
from torch_mbpp.workflows._job import Job, Outcome
from torch_mbpp.workflows._steps import read_data, warn_of_idle, write_results


def work(job: Job) -> Outcome:
    source = Path(job.settings["run"]).expanduser()
    content = read_model_file(source)
    saved, is_new = content["run"], job.settings["data"] is not None
    _settle_window(job, saved, is_new)
    if not is_new:
        job.settle(data=saved_panel(content) or _own_data(source, saved))
    job.settings = job.settings.over(_saved_layout(saved, job.settings["data"]) | saved.get("outputs", {}))
    panel = read_data(job)
    warn_of_idle(job, panel)
    if not is_new:
        _check_unchanged(job, saved, panel)
    drivers = FutureDrivers(job.settings["future_drivers"], job.settings["what_if"])
    by_kind = {"network": _from_network, REGIONS: _regions.forecast}
    return by_kind.get(content.get("kind", ""), _from_fit)(job, content, panel, drivers)


def _from_fit(job: Job, content: dict[str, Any], panel: Panel, drivers: FutureDrivers) -> Outcome:
    saved, horizon, rule = content["run"], job.settings["horizon"], job.settings["forecast"]
    if job.settings["encoder"]:
        warn_of_no_effect("--encoder", "the run holds a fit, not a network")
        job.idle.add("encoder")
    result = restore_fit(content, panel, job.settings["train"])
    if absent := len(set(content["series"]) - set(panel.ids)):
        job.say(f"{absent:,} fitted series are not in these data, and are not forecast.")
    if panel.stream_names:
        check_ahead(panel, result.train, horizon, rule, drivers)
    if panel.has_event_times:
        step = job.settings["horizon_step"]
        job.settle(horizon_step=saved.get("horizon_step", 1.0) if step is None else step)
        return write_results(job, predictor_of(result, horizon, rule, drivers, job.settings["horizon_step"]), result)
    if result.blend and rule == "paths" and drivers.rule != saved["future_drivers"]:
        job.say("The saved blend is for other future drivers, so backtests on a sample choose it afresh.")
        result = result.blended(horizon, drivers=drivers)
    predictor = SavedFitPredictor(result, horizon, rule, drivers)
    predictor.paths = saved.get("paths") if job.settings["paths"] is None else job.settings["paths"]
    predictor.seed = saved.get("seed", 0)
    if saved["calibration"] and (rule, drivers.rule) == (saved["forecast"], saved["future_drivers"]):
        predictor.calibration = Calibration.from_state_dict(saved["calibration"])
    elif not panel.stream_names and rule != "paths":
        job.say("The fit saved no intervals for this kind of forecast, so backtests on a sample calibrate them now.")
    return write_results(job, predictor, result)


def _from_network(job: Job, content: dict[str, Any], panel: Panel, drivers: FutureDrivers) -> Outcome:
    if job.settings["forecast"] != "model":
        raise InputError("A network forecasts by the rule that it was trained through, model. Leave out --forecast.")
    saved, horizon = from_content(content, job.settings["encoder"]), job.settings["horizon"]
    check_intervals(content, panel)
    if horizon > saved.network.horizon:
        job.say(f"The network learnt to forecast {saved.network.horizon} intervals; later ones are extrapolated.")
    is_own = fingerprint(panel) == content["run"]["fingerprint"]
    learnt = {name for name, split in zip(content["series"], content["splits"], strict=True) if split != "test"}
    if not is_own and (again := len(learnt.intersection(panel.ids))):
        job.say(f"{again:,} series have the id of one that the network learnt from, so their scores may flatter it.")
    splits = np.array(content["splits"] if is_own else ["new"] * len(panel), dtype=object)
    return write_results(job, NetworkPredictor(saved, panel, job.settings["train"], horizon, drivers, splits), saved)


def _settle_window(job: Job, saved: dict[str, Any], is_new: bool) -> None:
    """What is not given is as in the saved run, except that new data are used to their end."""
    options = job.settings.group(ForecastOptions)
    train = saved["train"] if options.train is None and not is_new else options.train
    horizon = saved["horizon"] if options.horizon is None else options.horizon
    check_window(train, horizon)
    if not horizon:
        raise InputError("There is no horizon to forecast. Give --horizon, a number of intervals.")
    job.settle(train=train, horizon=horizon, forecast=options.forecast or saved["forecast"])


def _saved_layout(saved: dict[str, Any], data: object) -> dict[str, Any]:
    """The saved run's table options, as far as ``data`` can take them."""
    if isinstance(data, Panel):
        return {}
    if isinstance(data, str | Path) and is_active_file(locate(data)):
        return {name: value for name, value in saved["table"].items() if name in ACTIVE_OPTIONS}
    return saved["table"]


def _check_unchanged(job: Job, saved: dict[str, Any], panel: Panel) -> None:
    """An option may change how the run's own file is read, but the file must be the same."""
    path, then = job.settings["data"], TableOptions(**_saved_layout(saved, job.settings["data"]))
    if fingerprint(panel if job.settings.group(TableOptions) == then else read(path, then)) != saved["fingerprint"]:
        raise InputError(f"{path} no longer reads as it did for the run. To use it as it is now, give it as DATA.")


def _own_data(source: Path, saved: dict[str, Any]) -> Path:
    """Where the run read them, or in its folder, which may have moved with them."""
    if not saved["data"]:
        raise InputError("The run's data were given in Python, not as a file. Give them again, as DATA.")
    path = Path(saved["data"])
    for candidate in (path, source / path.name):
        if candidate.is_file():
            return candidate
    raise InputError(f"The fit's data are no longer at {path}. Give the file as DATA.")
