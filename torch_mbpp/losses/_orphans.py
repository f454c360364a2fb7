"""Offspring that no immigrant precedes. The model expects none, whatever its parameters."""

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Steps
from torch_mbpp._core.terms import Term
from torch_mbpp.data import Batch
from torch_mbpp.errors import DataWarning, warn


def first_immigrant_time(terms: list[Term], grid: Grid) -> Tensor:
    """The earliest time at which s can be above 0: ``(1 or series, 1)``."""
    first = torch.full_like(grid.edges[:1, :1], torch.inf)
    for term in terms:
        source = term.source.as_steps(grid) if isinstance(term.source, Counts) else term.source
        if isinstance(source, Impulses):
            times = torch.where(source.sizes > 0, source.times, torch.inf)
        elif isinstance(source, Steps):
            times = torch.where(source.counts > 0, source.edges[:, :-1], torch.inf)
        else:
            times = torch.zeros_like(first)
        first = torch.minimum(first, times.detach().amin(1, keepdim=True))
    return first


def warn_of_orphans(orphans: Tensor, batch: Batch) -> None:
    """``orphans`` is their number in each series."""
    if not orphans.any():
        return
    affected = batch.rows[orphans > 0]
    warn(
        f"{orphans.sum():g} offspring in {len(affected)} series (the first at position {int(affected[0])}) come before "
        "any immigrant, which the model cannot explain. They do not affect the loss's minimum. "
        "If they came from outside, count them as immigrants.",
        DataWarning,
    )
