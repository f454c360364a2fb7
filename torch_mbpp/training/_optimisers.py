"""Making any torch optimiser move scaled coordinates, and only the rows that it has seen."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_mbpp.errors import warn
from torch_mbpp.fitting.descent.positions import Positions
from torch_mbpp.fitting.task import Task


def redirect(optimisers: Sequence[Optimizer], task: Task, positions: Positions) -> None:
    """Wherever an optimiser was given one of the model's declared parameters, give it the coordinate instead."""
    slots, groups = task.parameter_slots(), [group for one in optimisers for group in one.param_groups]
    held = {parameter for group in groups for parameter in group["params"]}
    stand_ins: dict[Tensor, list[Tensor]] = {}
    for k, c in enumerate(positions.coordinates):
        raw, offset = slots[c.name].raw, positions.offsets[k]
        own = [offset, *([positions.centres[str(k)]] if str(k) in positions.centres else [])]
        stand_ins[raw] = [parameter for parameter in own if parameter not in held]
        if raw not in held and offset not in held:
            warn(f"The optimiser was not given {c.name}, which stays at a start taken from the data. Add or freeze it.")
    for group in groups:
        group.pop("param_names", None)
        # In place: L-BFGS holds the list itself.
        group["params"][:] = [new for old in group["params"] for new in stand_ins.get(old, [old])]


def remember_rows(optimiser: Optimizer, positions: Positions) -> Callable[[Tensor], None]:
    """Before a step. Call the result after it, with the rows to put back: their values, and their momentum."""
    tensors = [
        tensor
        for offset in positions.offsets
        for tensor in (offset, *optimiser.state.get(offset, {}).values())
        if offset.ndim and isinstance(tensor, Tensor) and tensor.shape == offset.shape
    ]
    before = [tensor.detach().clone() for tensor in tensors]

    @torch.no_grad()
    def put_back(absent: Tensor) -> None:
        for tensor, old in zip(tensors, before, strict=True):
            tensor.copy_(torch.where(absent, old, tensor))

    return put_back
