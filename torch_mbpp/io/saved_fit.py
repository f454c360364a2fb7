"""Saving a fit of each series, and reading it back."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import InputError
from torch_mbpp.fitting import STATUSES
from torch_mbpp.fitting.fitter import Solution
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting.blend import Blend
from torch_mbpp.inference import FitResult
from torch_mbpp.io import _format_1
from torch_mbpp.io._plain import from_plain, to_plain
from torch_mbpp.io.description import Classes, describe, rebuild
from torch_mbpp.io.model_file import read_model_file, write_model_file
from torch_mbpp.processes import Process


@dataclass(frozen=True)
class SavedRun:
    """A fit read back from a run folder.

    Attributes:
        model: With a row of parameters for each of ``ids``.
        ids: The series.
        status: How each one's fit ended.
    """

    model: Process
    ids: list[str]
    status: list[str]


def save_fit(result: FitResult, options: ModelOptions, folder: Path, run: dict[str, Any]) -> None:
    """``run`` says where the data are and how they were forecast."""
    write_model_file(fit_content(result, describe(result.task), run) | {"options": asdict(options)}, folder)


def fit_content(result: FitResult, task: dict[str, Any], run: dict[str, Any]) -> dict[str, Any]:
    """All of a result but its data. ``task`` describes its model and loss."""
    return {
        "kind": "fit",
        "task": task,
        "solution": to_plain(result.solution),
        "contest": {name: column.cpu() for name, column in result.contest.items()},
        "blend": result.blend and asdict(result.blend),
        "drivers": to_plain(result.data.driver_names),
        "separable": result.data.separable,
        "ids": result.ids,
        "series": result.data.ids,
        "rows": result.rows.cpu(),
        "clock": _clock(result.data),
        "run": run | {"train": to_plain(result.train), "fingerprint": fingerprint(result.data)},
    }


def load_run(folder: str | Path, classes: Classes = ()) -> SavedRun:
    """Open the fitted model of a run folder. ``classes`` are as for :func:`~torch_mbpp.io.load_result`."""
    content = read_fit(folder)
    task, solution = task_and_solution(content, classes)
    return SavedRun(task.model, content["ids"], [list(STATUSES)[code] for code in solution.status.tolist()])


def read_fit(folder: str | Path, kinds: tuple[str, ...] = ("fit",)) -> dict[str, Any]:
    content = read_model_file(folder)
    if content.get("kind") not in kinds:
        raise InputError(
            f"{folder} holds a {content.get('kind')}, not a fit to each series. Use it with mbpp forecast."
        )
    return content


def task_and_solution(content: dict[str, Any], classes: Classes = ()) -> tuple[Task, Solution]:
    if content["format_version"] == 1:
        return _format_1.task_and_solution(content)
    return cast(Task, rebuild(content["task"], classes)), from_plain(content["solution"])


def restore_fit(content: dict[str, Any], panel: Panel, train: int | None, classes: Classes = ()) -> FitResult:
    """A saved fit beside data that may have grown, or hold only some of its series. It serves forecasts alone."""
    if panel.has_event_times and fingerprint(panel) != content["run"]["fingerprint"]:
        raise InputError("A forecast from event times needs a fit to those very events. Fit them with mbpp fit.")
    if (set(panel.driver_names), panel.separable) != (set(content["drivers"]), content["separable"]):
        raise InputError(
            f"The fit has the drivers {content['drivers']}, but the data have {panel.driver_names}. "
            "Give the same columns in the same roles."
        )
    known = {name: position for position, name in enumerate(content["series"])}
    positions = np.array([known.get(name, -1) for name in panel.ids])
    is_joint = content["ids"] != content["series"] and len(content["ids"]) == 1
    if (positions < 0).any() and not is_joint:
        raise InputError(
            f"{(positions < 0).sum():,} series, such as {panel.ids[positions.argmin()]!r}, were not in the fit and "
            "have no parameters. Fit them with mbpp fit, or use a model from mbpp train, which takes new series."
        )
    then, now = content["clock"], _clock(panel)
    if then["unit"] != now["unit"]:
        raise InputError("The data have another unit of time than the fit. Give the same intervals, or set --unit.")
    for row in np.flatnonzero((then["origins"][positions] != now["origins"]).numpy() & (positions >= 0))[:1]:
        raise InputError(
            f"Series {panel.ids[row]!r} starts at another time than it did in the fit. Give each series from its "
            "first row, followed by the new counts."
        )
    rows = content["rows"].numpy()[positions]
    result = FitResult(*task_and_solution(content, classes), panel, content["ids"], rows, train, content.get("contest"))
    return with_saved_blend(result, content)


def with_saved_blend(result: FitResult, content: dict[str, Any]) -> FitResult:
    result.blend = Blend(**content["blend"]) if content.get("blend") else None
    return result


def _clock(panel: Panel) -> dict[str, Any]:
    """Each series' time 0 and the unit, with dates in microseconds. A fit means nothing on another clock."""
    origins, unit = panel.timeline.origins, panel.timeline.unit
    if isinstance(unit, np.timedelta64):
        origins, unit = origins.astype("datetime64[us]").astype(np.int64), unit / np.timedelta64(1, "us")
    return {"origins": torch.tensor(origins.astype(np.float64)), "unit": float(unit)}
