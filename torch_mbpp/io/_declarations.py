"""A module's declared parameters, in natural units, with all that was said of them."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torch_mbpp.errors import InputError
from torch_mbpp.io._arguments import own_slots
from torch_mbpp.parameters import Parametrised, Slot


def describe_parameters(module: nn.Module) -> dict[str, dict[str, Any]]:
    return {name: _describe(slot) for name, slot in own_slots(module).items()}


def restore_parameters(module: nn.Module, saved: Mapping[str, Mapping[str, Any]]) -> None:
    if (names := sorted(own_slots(module))) != sorted(saved):
        raise InputError(f"{type(module).__name__} has the parameters {names}, but was saved with {sorted(saved)}.")
    if not isinstance(module, Parametrised):
        return
    for name, entry in saved.items():
        # Its constructor may have set bounds that the value lies outside.
        module.bound(name).set(**{name: entry["value"]}).bound(name, entry["low"], entry["high"])
        module.set_prior(name, entry["prior"])
        (module.unfreeze if entry["free"] else module.freeze)(name)
        if entry["sharing"]:
            {"shared": module.share_across_series, "pooled": module.pool_across_series}[entry["sharing"]](name)


def _describe(slot: Slot) -> dict[str, Any]:
    declared = slot.declaration
    return {
        # In float32 a value on its bound may round to the other side.
        "value": declared.decode(slot.raw.detach()).cpu().double().clamp(*declared.limits),
        "free": slot.is_free,
        "low": None if declared.low is None else float(declared.low),
        "high": None if declared.high is None else float(declared.high),
        "sharing": declared.sharing,
        "prior": None if declared.prior is None else declared.prior.as_config(),
    }
