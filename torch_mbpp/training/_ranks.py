"""Exchanging results between the processes of a distributed run."""

from typing import Any

import torch.distributed as distributed


def from_all_ranks(items: list[Any]) -> list[Any]:
    """Every process's items, on every process. Tensors among them must be on the CPU."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return items
    gathered: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(gathered, items)
    return [item for part in gathered for item in part]
