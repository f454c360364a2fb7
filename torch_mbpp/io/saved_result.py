"""Saving any result with its data, and opening it whole."""

import warnings
from pathlib import Path
from typing import Any, NoReturn, cast

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Panel
from torch_mbpp.data.alignment import on_one_clock
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import InputError, MBPPWarning, warn
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.adoption import AdoptedResult
from torch_mbpp.inference.regions import RegionsResult
from torch_mbpp.inference.streams import CoupledResult
from torch_mbpp.io._plain import from_plain, to_plain
from torch_mbpp.io.description import Classes, describe_with_classes, rebuild
from torch_mbpp.io.model_file import MODEL_FILE, read_model_file, write_model_file
from torch_mbpp.io.record import Record
from torch_mbpp.io.saved_fit import fit_content, read_fit, restore_fit, task_and_solution, with_saved_blend
from torch_mbpp.io.saved_regions import REGIONS, regions_content, restore_regions
from torch_mbpp.io.sources import as_panel

#: What ``mbpp forecast`` reads of a run, for a result that no command made.
_NO_RUN: dict[str, Any] = {
    "data": None,
    "table": {},
    "horizon": 0,
    "forecast": "model",
    "future_drivers": "known",
    "calibration": None,
}
_PANEL = ("storage", "ids", "separable", "missing_drivers", "timeline", "description")


def save_result(
    result: FitResult | RegionsResult, path: str | Path, *, with_data: bool = True, overwrite: bool = False
) -> None:
    """Write a result to ``model.pt`` in the folder ``path``, as tensors and builtins.

    Args:
        result: From :func:`~torch_mbpp.fit`, a Lightning module or :func:`~torch_mbpp.result_of`.
        path: The folder, which is made if need be.
        with_data: Keep the panel too. Without it, :func:`load_result` must be given the data. Series' names, and
            data that the model itself holds, are always kept.
        overwrite: Replace a result that was saved there before.
    """
    if not isinstance(result, FitResult | RegionsResult):
        raise InputError(f"result must be a FitResult, not {type(result).__name__}. result_of makes one of a model.")
    if isinstance(result, _OnOtherData):
        raise InputError("This result was opened on other data than it was fitted to. Keep the folder it came from.")
    folder = Path(path).expanduser()
    if others := [name for name in Record.read(folder).files if name != MODEL_FILE and (folder / name).exists()]:
        raise InputError(f"{folder} holds a run ({others[0]}), whose tables are of its own model. Choose another.")
    if (folder / MODEL_FILE).exists() and not overwrite:
        raise InputError(f"{folder} already holds a result. Choose another folder, or pass overwrite=True.")
    if (folder / MODEL_FILE).exists():
        try:
            read_model_file(folder)
        except InputError:
            raise InputError(f"{folder / MODEL_FILE} is no saved result, so it is never replaced. Move it.") from None
    content = regions_content(result, _NO_RUN) if isinstance(result, RegionsResult) else _checked_content(result)
    if with_data:
        content["panel"] = plain_panel(result.data)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_model_file(content, folder)
    except OSError as error:
        raise InputError(f"Cannot write to {folder} ({error.strerror}). Choose another folder.") from None


def _checked_content(result: FitResult) -> dict[str, Any]:
    task, classes = describe_with_classes(result.task)
    content = fit_content(result, task, _NO_RUN)
    content["adopted"], content["probe"] = isinstance(result, AdoptedResult), _probe(result.task, result)
    if not _agree(content["probe"], _probe(cast(Task, rebuild(task, classes)), result)):
        raise InputError(
            "The model cannot be saved: built again, it gives another loss. It may be random, have a forward hook, or "
            "have a constructor that does not keep each argument in an attribute of the same name."
        )
    return content


def load_result(path: str | Path, data: Any = None, classes: Classes = ()) -> FitResult | Any:
    """Open a folder that :func:`save_result` or ``mbpp fit`` wrote, on the CPU. No code from the file is run.

    A fit to regions opens as a :class:`~torch_mbpp.RegionsResult`.

    Args:
        path: The folder.
        data: The data that were fitted, if the file does not hold them. With other counts of the same series, such
            as longer ones, the result forecasts from their end, and has no standard errors or checks.
        classes: Your own classes and functions in the model or the loss: a list, or ``{name: code}``.
    """
    content = read_fit(path, ("fit", REGIONS))
    panel = saved_panel(content) if data is None else as_panel(data)
    if panel is None:
        raise InputError(f"{path} does not hold the data that were fitted. Pass them as data=.")
    if content["kind"] == REGIONS:
        is_own = data is None or fingerprint(on_one_clock(panel)) == content["run"]["fingerprint"]
        return restore_regions(content, panel, content["run"]["train"] if is_own else None, classes)
    if data is not None and fingerprint(panel) != content["run"]["fingerprint"]:
        moved = restore_fit(content, panel, None, classes)
        other = _OnOtherData(moved.task, moved.solution, panel, moved.ids, moved.rows.numpy(), None, moved.contest)
        return with_saved_blend(other, content)
    kind = AdoptedResult if content.get("adopted") else FitResult
    task, solution = task_and_solution(content, classes)
    rows, train = content["rows"].numpy(), content["run"]["train"]
    result = kind(task, solution, panel, content["ids"], rows, train, content.get("contest"))
    if "probe" in content and content["task"]["needs"] and not _agree(content["probe"], _probe(task, result)):
        message = (
            f"With the {list(content['task']['needs'])} that you passed, the model gives another loss than when it was "
            "saved. Unless that code is as it was then, the parameters do not fit it."
        )
        warn(message)
    return with_saved_blend(result, content)


def plain_panel(panel: Panel) -> Any:
    """What :func:`saved_panel` finds under ``"panel"``."""
    return to_plain(_parts_of(panel))


def _parts_of(panel: Panel) -> dict[str, Any]:
    if panel.stream_names:
        streams = {name: _parts_of(panel.stream(name)) for name in panel.stream_names}
        return {"streams": streams, "description": panel.description}
    return {name: getattr(panel, name) for name in _PANEL}


def saved_panel(content: dict[str, Any]) -> Panel | None:
    """The data in a model file, if it holds them."""
    return _panel_of(from_plain(content["panel"])) if "panel" in content else None


def _panel_of(saved: dict[str, Any]) -> Panel:
    if "streams" in saved:
        panel = Panel.from_streams({name: _panel_of(stream) for name, stream in saved["streams"].items()})
        panel.description = saved["description"]
        return panel
    panel = Panel(saved["storage"].counts)
    for name in _PANEL:
        setattr(panel, name, saved[name])
    return panel


class _OnOtherData(FitResult):
    """The parameters are not the best for these data, so the curvature around them says nothing."""

    @property
    def _refused(self) -> NoReturn:
        raise InputError(
            "The result was opened on other data than it was fitted to, so it gives parameters and forecasts alone. "
            "For standard errors, checks or a report, open it on the data of the fit, or fit again."
        )

    estimates = warning_kinds = check_values = _refused


class _StreamsOnOtherData(_OnOtherData, CoupledResult):
    """Of a coupled model."""


@torch.no_grad()
def _probe(task: Task, result: FitResult) -> Tensor:
    """The loss of the series with the most events, by which two copies of a model can be compared."""
    counts = result.data.storage.counts
    totals = np.diff(np.concatenate([[0], np.nancumsum(counts.values)])[counts.offsets])
    series = int(totals.argmax())
    batch = result.data.batch([series], train=result.train).to(task.device)
    one = task.take(result.rows[[series]].to(task.device))
    with warnings.catch_warnings(action="ignore", category=MBPPWarning):  # The fit has given them.
        return one.loss.objective(one.model, batch, validate=False).cpu()


def _agree(one: Tensor, another: Tensor) -> bool:
    return torch.allclose(one, another, rtol=1e-6, atol=1e-9, equal_nan=True)
