"""Whether a run is shared among processes, and which of them this one is."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RANKS = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
_CLUSTER = (*_RANKS, "GROUP_RANK", "SLURM_NTASKS", "JSM_NAMESPACE_RANK")


def is_first_process() -> bool:
    """Within :func:`own_ranks_only`, whether this is the one process that talks and writes."""
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


def is_under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


@contextmanager
def own_ranks_only(trainer: dict[str, Any]) -> Iterator[None]:
    """Hide, from Lightning too, the variables of a scheduler or launcher that does not share out this run."""
    hidden = {name: os.environ.pop(name) for name in _stray_variables(trainer) if name in os.environ}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _stray_variables(trainer: dict[str, Any]) -> tuple[str, ...]:
    if is_under_torchrun():
        return ("NODE_RANK", "SLURM_PROCID")
    one_node = str(trainer.get("num_nodes", 1)) == "1"
    if one_node and _has_one_device(trainer):
        return _CLUSTER
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    if SLURMEnvironment.detect():
        return ("RANK", "LOCAL_RANK", "NODE_RANK")
    # Lightning starts the processes itself, and tells them apart by LOCAL_RANK and NODE_RANK.
    return ("RANK", "SLURM_PROCID", *(("NODE_RANK", "GROUP_RANK") if one_node else ()))


def _has_one_device(trainer: dict[str, Any]) -> bool:
    devices = trainer.get("devices", 1)
    if str(devices) in ("auto", "-1"):
        import torch

        return trainer.get("accelerator") == "cpu" or torch.cuda.device_count() <= 1
    if isinstance(devices, str) and "," in devices:
        devices = devices.strip(", ").split(",")
    return len(devices) == 1 if isinstance(devices, list) else str(devices) == "1"
