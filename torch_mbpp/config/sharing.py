"""Declaring on a model what its series share, and what is believed beforehand, from names."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from torch_mbpp.errors import InputError
from torch_mbpp.fitting.task import free_coordinates
from torch_mbpp.modulation.drift import shared_drift
from torch_mbpp.parameters import Parametrised

Names = str | Sequence[str]
Module = TypeVar("Module", bound=Parametrised)


def declare_sharing(task: Module, shared: Names, pooled: Names, priors: Mapping[str, Any]) -> Module:
    """In place. ``kernel`` stands for those of the kernel's free parameters that are not named."""
    lists = [[names] if isinstance(names, str) else list(names) for names in (shared, pooled)]
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must name each parameter, as in {{'kappa': {{'beta': [2, 2]}}}}, not {priors!r}.")
    named = {name for names in lists for name in names}
    groups = {"kernel": [c.name for c in free_coordinates(task) if c.in_kernel and c.name not in named]}
    if "drift" in lists[0]:
        if shared_drift(task) is None:
            raise InputError("The model has no drift that series share. Build it with Drift(shared=True).")
        groups["drift"] = []
    for declare, names in zip((task.share_across_series, task.pool_across_series), lists, strict=True):
        for name in names:
            for member in groups.get(name, [name]):
                declare(member)
    for name, prior in priors.items():
        task.set_prior(name, prior)
    return task
