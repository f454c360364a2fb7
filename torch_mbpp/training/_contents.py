"""What a checkpoint holds beside the weights: the modules' descriptions, and the settings that a resumed run shares."""

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import nn

from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.io.description import describe_with_classes
from torch_mbpp.losses import Objective, StreamsLoss
from torch_mbpp.parameters import Parametrised
from torch_mbpp.training._identity import Identity

PARTS, RECORD = "mbpp_parts", "mbpp_fit"


def record_of(identity: Identity | None, loss: Objective, by_gradient: bool) -> dict[str, Any]:
    return {
        "identity": identity and dict(vars(identity)),
        "by_gradient": by_gradient,
        "loss": type(loss).__name__,
        "counted": list(loss.losses) if isinstance(loss, StreamsLoss) else [],
    }


def describe_parts(**parts: nn.Module | None) -> dict[str, Any]:
    """A module that cannot be described must not stop its training, so the reason is kept for whoever loads it."""
    described: dict[str, Any] = {}
    for name, part in parts.items():
        if part is None:
            continue
        try:
            description, classes = describe_with_classes(copy.deepcopy(part).to("cpu", torch.float64))
            described[name] = {"description": description, "homes": {k: home_of(code) for k, code in classes.items()}}
        except Exception as error:
            described[name] = {"reason": str(error)}
    return described


def settings_of(task: Task, fitter: Fitter, joint: bool, by_gradient: bool) -> dict[str, Any]:
    free = {c.name: list(c.declaration.limits) for c in free_coordinates(task)}
    frozen = {name: value for name, value in task.values().items() if name not in free}
    linked = [c for c in free_coordinates(task) if c.declaration.sharing or c.declaration.prior]
    return {
        **asdict(fitter),
        "joint": joint,
        "sharing and priors": {c.name: [c.declaration.sharing, repr(c.declaration.prior)] for c in linked},
        "classes": [type(part).__name__ for part in task.parametrised_parts()],
        "free parameters": free,
        "frozen values": fingerprint(frozen)[:12],
        "model options": _plain_settings(task.model),
        "loss options": _plain_settings(task.loss),
        "gradient steps": by_gradient,
    }


def check_settings(saved: Mapping[str, Any], now: Mapping[str, Any], resuming: bool) -> None:
    saved = {"joint": False, "sharing and priors": {}, "gradient steps": False, **saved}
    for name, value in now.items():
        if saved[name] != value and (resuming or name in ("classes", "joint", "sharing and priors")):
            raise InputError(
                f"The checkpoint was made with {name} = {saved[name]}, not {value}. "
                "Use the same settings, or start afresh."
            )


def _plain_settings(module: Parametrised) -> list[str]:
    return [
        f"{name}={value}"
        for part in module.parametrised_parts()
        for name, value in vars(part).items()
        if isinstance(value, int | float | str | list) and not name.startswith(("_", "training"))
    ]


def home_of(code: Any) -> str:
    return f"{getattr(code, '__module__', '')}.{getattr(code, '__qualname__', '')}"
