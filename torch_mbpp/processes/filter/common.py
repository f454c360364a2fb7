"""Filtering series that share a drift, all together and an interval at a time.

Each series holds the common walk as a state. Its report moves that state's distribution, and the ratio of the new one
to the old is its evidence. Each series then takes in the sum of the others'. What is left out is the correlation
between two series' own states, beyond what the walk's present value explains. So the cost is linear in the series.
"""

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.processes.filter.carried import scan_of
from torch_mbpp.processes.filter.system import System

# Of an interval. Months pass.
_LEEWAY = 0.15


def lacks_evidence(system: System) -> bool:
    return system.common >= 0 and system.evidence is None


def gather(system: System, batch: Batch) -> tuple[Tensor, Tensor]:
    """The system's evidence, and the reports' moments. A solver's second copy of a series meets the others' second."""
    from torch_mbpp._core.fused.one_stream import step_in_common

    (scan, moments), lengths = scan_of(system, step_in_common, further=2), system.lengths.cpu().numpy()
    firsts, copies = first_ticks(batch).cpu().numpy(), _copy_numbers(batch.rows.cpu()).numpy()
    # Each series' own interval at each tick of the common clock.
    own_times = np.arange((firsts - firsts.min() + lengths).max())[:, None] + firsts.min() - firsts
    lives = (own_times >= 0) & (own_times < lengths)
    told, sums = np.empty((len(lives), 2, len(lengths))), np.stack([2 * copies, 2 * copies + 1])
    for tick, (time, live) in enumerate(zip(own_times, lives, strict=True)):
        scan.run(time, time + live)
        own = scan[-2:]
        # One series that has overflowed must not spoil the others.
        own = np.where(live & np.isfinite(own), own, 0)
        told[tick] = (np.bincount(sums.ravel(), own.ravel())[sums] - own) * live
        scan[-2:] = told[tick]
    steps = np.arange(moments.shape[2])
    ticks = np.minimum(steps + (firsts - firsts.min())[:, None], len(told) - 1)
    evidence = np.take_along_axis(told.transpose(1, 2, 0), ticks[None], 2) * (steps < lengths[:, None])
    return torch.from_numpy(evidence).to(system.start), moments.to(system.start)


def first_ticks(batch: Batch) -> Tensor:
    """Where each series' first interval, or the one that leads up to it, lies among the intervals of all."""
    edges = batch.starts[:, None] + batch.edges
    ticks = (edges - edges[:, 0].min()) / batch.edges.diff().mean()
    position = torch.arange(ticks.shape[1], device=ticks.device)
    firsts = ticks[:, :1].round()
    if (((ticks - firsts - position).abs() > _LEEWAY) & (position <= batch.lengths[:, None])).any():
        raise InputError(
            "A shared drift needs intervals that are equally long, and that begin at the same times in all series. "
            "Give each missing interval a blank count, or leave out the shared drift."
        )
    return firsts[:, 0].long() - batch.grid.lead


def _copy_numbers(rows: Tensor) -> Tensor:
    """How many times each row's series has come before."""
    ordered, order = rows.sort(stable=True)
    return torch.empty_like(rows).scatter_(0, order, torch.arange(len(rows)) - torch.searchsorted(ordered, ordered))
