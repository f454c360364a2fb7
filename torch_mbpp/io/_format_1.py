"""Format 1 named a fit's model by the options of ``mbpp fit``."""

from typing import Any

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import build
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Augmented
from torch_mbpp.fitting.fitter import Solution
from torch_mbpp.fitting.task import Task


def task_and_solution(content: dict[str, Any]) -> tuple[Task, Solution]:
    task = build(ModelOptions(**content["options"]), content["drivers"], content["separable"])
    values = dict(content["parameters"])
    for name, former in _split_weights(task).items():
        if name not in values and former in values:
            values[name], slot = values[former], task.parameter_slots(former)[former]
            task.set(**{name: values[name]}).bound(name, slot.declaration.low, slot.declaration.high)
            (task.unfreeze if slot.is_free else task.freeze)(name)
    if absent := [name for name in task.values() if name not in values]:
        raise InputError(f"The saved fit has no value for {absent}, so it is damaged. Restore it or fit again.")
    return task.set(**values), Solution({}, content["loss"], content["status"], content["iterations"])


def _split_weights(task: Task) -> dict[str, str]:
    """Each driver's weight, and its name in format 1, where drivers such as ``a.b`` and ``a_b`` had one for both."""
    parts = [part for part in task.parametrised_parts() if isinstance(part, Augmented)]
    return {name: f"mu_{driver}".replace(".", "_") for part in parts for driver, name in part.weight_names.items()}
