"""Filtering series that share a drift, all together and an interval at a time.

Each series holds the common walk as a state. Its report moves that state's distribution, and the ratio of the new one
to the old is its evidence. Each series then takes in the sum of the others'. What is left out is the correlation
between two series' own states, beyond what the walk's present value explains. So the cost is linear in the series.

Scored one by one, series cannot tell a common shock from many separate ones. So they are scored in pairs: the second's
moments are also given the first's report of the same interval. Given all earlier series' reports, which is the full
likelihood, the differences between series decide the parameters, and what they do together is forecast far worse.
"""

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.fused.limits import WIDEST_DRIFT
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.processes.filter.carried import scan_of
from torch_mbpp.processes.filter.system import System

# Of an interval. Months pass.
_LEEWAY = 0.15


def lacks_evidence(system: System) -> bool:
    return system.common >= 0 and system.evidence is None


def gather(system: System, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The system's evidence, each report's own moments, and the factors that its pair's report puts on them.

    A solver's second copy of a series meets the others' second.
    """
    from torch_mbpp._core.fused.one_stream import step_in_common

    (scan, moments), lengths = scan_of(system, step_in_common, further=4), system.lengths.cpu().numpy()
    firsts, copies = first_ticks(batch).cpu().numpy(), _copy_numbers(batch.rows.cpu()).numpy()
    # Each series' own interval at each tick of the common clock.
    own_times = np.arange((firsts - firsts.min() + lengths).max())[:, None] + firsts.min() - firsts
    lives = (own_times >= 0) & (own_times < lengths)
    found, sums = np.empty((len(lives), 6, len(lengths))), np.stack([2 * copies, 2 * copies + 1])
    for tick, (time, live) in enumerate(zip(own_times, lives, strict=True)):
        scan.run(time, time + live)
        last = scan[-4:]
        # One series that has overflowed must not spoil the others.
        found[tick, :4] = np.where(live & np.isfinite(last).all(0), last, 0)
        own = found[tick, 2:4]
        found[tick, 4:] = (np.bincount(sums.ravel(), own.ravel())[sums] - own) * live
        scan[-2:] = found[tick, 4:]
    found = np.concatenate([found, _of_earlier(found[:, 2:4], copies)], axis=1).transpose(1, 2, 0)
    steps = np.arange(moments.shape[2])
    ticks = np.minimum(steps + (firsts - firsts.min())[:, None], len(lives) - 1)
    by_step = torch.from_numpy(np.take_along_axis(found, ticks[None], 2) * (steps < lengths[:, None]))
    factors = _in_turn(moments, *by_step[[0, 1, 2, 6, 7]])
    return by_step[4:6].to(system.start), moments.to(system.start), factors.to(system.start)


def _of_earlier(values: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Along the last dimension, the first series' of a pair for the second, and 0 for the first."""
    earlier = np.zeros_like(values)
    for copy in range(copies.max() + 1):
        series = np.flatnonzero(copies == copy)
        earlier[..., series[1::2]] = values[..., series[:-1:2]]
    return earlier


def _in_turn(moments: Tensor, centre: Tensor, doubt: Tensor, own: Tensor, earlier: Tensor, weighted: Tensor) -> Tensor:
    """``centre`` and ``doubt`` are the walk's prediction; ``own`` and ``earlier`` are precisions of evidence."""
    (mean, variance), own = moments, own.clamp_min(0)
    # The report's change per unit of the walk, from how much it tells of the walk.
    slope = (own * variance / (1 + own * doubt)).sqrt()
    settled = doubt / (1 + doubt * earlier)
    factor = (slope / mean * settled * (weighted - earlier * centre)).clamp(-WIDEST_DRIFT, WIDEST_DRIFT).exp()
    rest = variance - slope**2 * (doubt - settled) - mean
    return torch.stack([factor, (mean * factor + rest * factor**2) / variance])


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
