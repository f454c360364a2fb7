"""Which day of the week each interval is."""

import torch
from torch import Tensor

from torch_mbpp._core.checks import has_values
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
POSITIONS = tuple(f"day_{position}" for position in range(1, 8))


def day_numbers(batch: Batch) -> Tensor:
    """The grid's edges in whole days since a Monday, ``(1 or series, intervals + 1)``.

    Without dates, the shortest interval is a day, and the first is a Monday.
    """
    edges, lead = batch.grid.edges, batch.grid.lead
    if batch.calendar is None:
        days = (edges - batch.edges[:, :1]) / batch.edges.diff().amin(1, keepdim=True)
    else:
        days = batch.calendar[:, :1] + batch.calendar[:, 1:] * edges
    # A day that does not start at midnight is named after its larger part, or its end.
    whole = (days + 0.501).floor().long()
    if has_values(whole):
        widths = days[:, lead:].diff()
        if (wrong := (whole[:, lead:].diff().amin(1) != 1) | (widths.amin(1) < 0.5)).any():
            raise InputError(
                "A weekly pattern of reporting needs counts per day, but a series has intervals of "
                f"{widths[wrong][0].median():.3g} days. Leave it out; for another cycle, use --harmonics."
            )
    return whole


def days_covered(batch: Batch) -> Tensor:
    """Each weekday's share of each interval of the grid, ``(1 or series, intervals, 7)``."""
    days = day_numbers(batch)
    # Series mostly share their dates, and the rest is dear.
    days = days[:1] if days.device.type == "cpu" and has_values(days) and (days == days[:1]).all() else days
    so_far = (days[..., None] + 6 - torch.arange(7, device=batch.counts.device)) // 7
    within = so_far.diff(dim=1).to(batch.counts.dtype)
    total = within.sum(2, keepdim=True)
    return torch.where(total > 0, within / total.clamp_min(1), 1 / 7)
