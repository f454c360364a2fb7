"""From what a user passes to a checked task."""

import copy
from typing import Any

import numpy as np
import torch

from torch_mbpp._core.observed import PAST
from torch_mbpp._core.shortcuts import definer, outdates
from torch_mbpp.data import Panel
from torch_mbpp.data.panel import IMMIGRANTS
from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.exogenous import Augmented, Driver, Exogenous
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.task import Task
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import (
    ConditionalLoss,
    EndogenousICLLLoss,
    EndogenousPPLLLoss,
    ICLLLoss,
    Objective,
    PPLLLoss,
    StreamsLoss,
)
from torch_mbpp.modulation import Marks, Modulation
from torch_mbpp.modulation.marks import likely_kind, typical_marks
from torch_mbpp.parameters.module import is_view, series_sizes
from torch_mbpp.processes import MBPP, Coupled, Hawkes, Process

#: The hook that defines each kind of module, and the calls that only pass through it.
_HOOKS = {
    Kernel: ("_density", ["forward", "density"]),
    Exogenous: ("_rate", ["forward", "counts"]),
    Process: ("expected", ["forward"]),
    Objective: ("_objective", ["forward"]),
}
_MUCH_RARER = 3


def default_device() -> torch.device:
    """CUDA or the CPU: Apple's MPS has no float64."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def default_loss(panel: Panel) -> Objective:
    if panel.has_event_times:
        return EndogenousPPLLLoss() if panel.separable else PPLLLoss()
    if panel.stream_names:
        return ConditionalLoss(dispersion=True)
    return EndogenousICLLLoss() if panel.separable else ICLLLoss()


def streams_of(model: Process, panel: Panel) -> list[tuple[str, Process, Panel]]:
    """Each stream's name, its part of the model and its data."""
    if not isinstance(model, Coupled):
        return [("", model, panel)]
    names = model.stream_names
    if set(panel.stream_names or names[:1]) != set(names):
        raise InputError(
            f"The model has the streams {names}, but the data have {panel.stream_names or 'only one'}. "
            "Give the same names to Panel.from_streams."
        )
    return [(name, model.stream(name), panel.stream(name) if panel.stream_names else panel) for name in names]


def counted_streams(model: Process, panel: Panel) -> list[str]:
    """Much rarer streams come first: given their counts the others' are nearly Poisson, but not the reverse."""
    counted = {name: own for name, _, own in streams_of(model, panel) if name and not own.has_event_times}
    totals = {name: np.nansum(own.storage.counts.values) for name, own in counted.items()}
    return sorted(totals, key=lambda name: sum(_MUCH_RARER * other < totals[name] for other in totals.values()))


def for_each_stream(loss: Objective, counted: list[str]) -> Objective:
    """With counted streams of a coupled model, a copy of the loss for each."""
    if not counted or isinstance(loss, StreamsLoss):
        return loss
    return StreamsLoss({name: copy.deepcopy(loss) for name in counted})


def default_model(kernel: Kernel, panel: Panel) -> Process:
    """The paper's choice for what was observed."""
    source: Exogenous
    if panel.separable:
        source = Driver(IMMIGRANTS)
    elif panel.has_event_times:
        source = Augmented(panel.driver_names, gamma=0.0, frozen=["gamma"])
    else:
        source = Augmented(panel.driver_names)
    if (marks := panel.storage.marks) is not None:
        model = Hawkes(kernel, source, marks=Marks(likely_kind(marks.values)))
        return model.to(kernel.device, kernel.dtype)
    return (Hawkes if panel.has_event_times else MBPP)(kernel, source.to(kernel.device, kernel.dtype))


def make_task(model: Process, loss: Objective | None, panel: Panel, device: torch.device | str) -> Task:
    """Copies of the model and the loss, in float64, that are known to suit the data."""
    if not isinstance(model, Process):
        raise InputError(f"model must be an MBPP, a Hawkes process or a kernel, not {type(model).__name__}.")
    loss = default_loss(panel) if loss is None else loss
    if not isinstance(loss, Objective):
        raise InputError(f"loss must be one of the library's losses, such as ICLLLoss(), not {loss!r}.")
    if is_view(model):
        raise InputError("model is a view made by given(). Pass the model itself, with its drivers in the Panel.")
    loss = for_each_stream(loss, counted_streams(model, panel))
    check_suits(model, loss, panel)
    task = copy.deepcopy(Task(model, loss)).to(device, torch.float64)
    for _, stream, own in streams_of(task.model, panel):
        for part in stream.parametrised_parts():
            if isinstance(part, Modulation):
                part.prepare(own)
    return task


def check_suits(model: Process, loss: Objective, panel: Panel) -> None:
    if panel.separable and not loss.endogenous:
        raise InputError(
            f"The counts are offspring alone, since the data have immigrants, but {type(loss).__name__} compares them "
            "with all events. Use its endogenous variant, or pass the immigrants as drivers= and all events as counts."
        )
    _check_marks(model, panel)
    if panel.stream_names and isinstance(model, MBPP | Hawkes):
        raise InputError(f"The data have the streams {panel.stream_names}. Use Coupled, or fit panel.stream(name).")
    read = model.drivers_read()
    for _, stream, own in streams_of(model, panel):
        if unused := [name for name in own.driver_names if name not in stream.drivers_read()]:
            message = f"The model does not use the data's drivers {unused}. Name them, as in Augmented({unused})."
            warn(message, DataWarning)
    # A reader, which sets the description, keeps the rows before an origin unasked.
    if panel.has_past.any() and PAST not in read and not panel.description:
        warn("The model does not use the data's past. Pass mid_stream=True, or add ObservedPast(kernel).", DataWarning)
    declared = {id(slot.raw) for slot in model.parameter_slots().values()}
    if foreign := [name for name, raw in model.named_parameters() if raw.requires_grad and id(raw) not in declared]:
        message = f"fit learns only declared parameters, and leaves {foreign} as they are. torch.optim trains those."
        warn(message)
    for part in (*model.parametrised_parts(), loss):
        _warn_of_unused_overrides(type(part))


def _marked_parts(model: Process, panel: Panel) -> list[tuple[str, Marks | None, Panel]]:
    """Each stream, in words, with the model's marks for it and its data."""
    if not isinstance(model, Coupled):
        return [("the data", model.marks if isinstance(model, Hawkes) else None, panel)]
    names = [name for name in model.stream_names if name in panel.stream_names]
    return [(f"stream {name!r}", model.stream(name).marks, panel.stream(name)) for name in names]


def _check_marks(model: Process, panel: Panel) -> None:
    for label, marks, own in _marked_parts(model, panel):
        if own.storage.marks is not None and marks is not None:
            marks.check(own.storage.marks.values)
        elif own.storage.marks is not None:
            how = "Name it in Coupled's marks=" if panel.stream_names else "A Hawkes process does, with marks=Marks()"
            warn(f"The model does not use the marks of {label}. {how}.", DataWarning)
        elif marks is not None and panel.stream_names:
            raise InputError(f"The model has marks for {label}, whose data have none. Give event times with marks=.")


def pool_marks(task: Task, panel: Panel, grouped: bool) -> None:
    """Series can have a branching ratio in common only if they have an average event in common."""
    for _, marks, own in _marked_parts(task.model, panel):
        times, seen = own.storage.events, own.storage.marks
        if marks is None or marks.sample is not None or times is None or seen is None or len(panel) == 1:
            continue
        coordinates = Links.of(task, len(panel)).coordinates
        linked = any(c.in_kernel and c.is_amplitude and c.declaration.sharing for c in coordinates)
        if len(seen.values) and (grouped or linked):
            marks.set_sample(typical_marks(times.values, seen.values))


def _warn_of_unused_overrides(kind: type) -> None:
    for base, (hook, calls) in _HOOKS.items():
        for call in calls if issubclass(kind, base) else ():
            if outdates(kind, call, hook) and not definer(kind, call).__module__.startswith("torch_mbpp."):
                message = f"{kind.__name__} overrides {call}, which a fit does not call. Override {hook} instead."
                warn(message)


def problem_of_each_series(panel: Panel, groups: Any, joint: bool) -> tuple[np.ndarray, list[str]]:
    """The row of parameters that each series takes, and the rows' names in order of first appearance."""
    if joint and groups is not None:
        raise InputError("Give joint=True for one set of parameters, or groups= for one per group, but not both.")
    if joint:
        return np.zeros(len(panel), dtype=np.int64), ["all"]
    if groups is None:
        return np.arange(len(panel)), panel.ids
    labels = [str(label) for label in (groups.tolist() if hasattr(groups, "tolist") else groups)]
    if len(labels) != len(panel):
        raise InputError(f"groups has {len(labels)} labels for {len(panel)} series. Give one each.")
    rows = {label: row for row, label in enumerate(dict.fromkeys(labels))}
    return np.array([rows[label] for label in labels]), list(rows)


def check_rows(task: Task, problems: int, series: int) -> None:
    values = task.values()
    for name, rows in series_sizes(task).items():
        if rows == 1:
            continue
        if name not in values and problems != series:
            raise InputError(f"For a fit to groups of series, {name} must come with the Panel, not with the model.")
        if rows != problems:
            kind = "series" if problems == series else "sets of parameters to fit"
            raise InputError(f"{name} has {rows} rows, but there are {problems} {kind}. Give one each, or a scalar.")


def warn_of_filled(filled: torch.Tensor, panel: Panel, where: str) -> None:
    if total := int(filled.sum()):
        message = (
            f"{total} missing driver values {where}, in {int((filled > 0).sum())} series, "
            f"were filled by the policy {panel.missing_drivers!r}."
        ) + " A covariate's took the mean of its last seven values." * bool(panel.covariate_names)
        warn(message, DataWarning)
