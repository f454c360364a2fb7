"""Calling a model on a batch."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_mbpp._core.tensors import common_rows
from torch_mbpp.data import Batch
from torch_mbpp.parameters.module import is_view
from torch_mbpp.processes.base import Process


def on_batch(model: Process, batch: Batch, call: Callable[..., Tensor], given: dict[str, Any]) -> Tensor:
    """``call`` with the batch's grid, drivers and rows, unless ``given`` has others; 0 on padding."""
    read, grid = model.drivers_read(), batch.grid.to(model.device, model.dtype)
    drivers = {name: driver for name, driver in batch.inputs.items() if name in read} | dict(given.get("drivers") or {})
    # A view was made for its batch, so its rows line up already.
    rows = batch.rows if given.get("rows") is None and not is_view(model) else given.get("rows")
    counts = call(grid, **given | {"drivers": drivers, "rows": rows})
    counts = counts.expand(
        common_rows(**{"the batch": len(batch), "the model": len(counts) if counts.ndim == 2 else 1}), -1
    )
    return counts if grid.live is None else counts.where(grid.live[:, grid.lead :], 0)
