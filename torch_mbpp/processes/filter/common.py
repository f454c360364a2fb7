"""Filtering series that share a drift, all together and an interval at a time.

Each series holds the common walk as a state. Its report moves that state's distribution, and the ratio of the new one
to the old is its evidence. Each series then takes in the sum of the others'. What is left out is the correlation
between two series' own states, beyond what the walk's present value explains. So the cost is linear in the series.
"""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.processes.filter.carried import Carried
from torch_mbpp.processes.filter.recursion import with_evidence
from torch_mbpp.processes.filter.system import System
from torch_mbpp.processes.filter.transfer import by_interval

# Of an interval. Months pass.
_LEEWAY = 0.15


def lacks_evidence(system: System) -> bool:
    return system.common >= 0 and system.evidence is None


@torch.no_grad()
def gather(system: System, batch: Batch) -> tuple[Tensor, Tensor]:
    """The system's evidence, and the reports' moments. A solver's second copy of a series meets the others' second."""
    run, place, lengths = Carried(system), system.common, system.lengths.cpu()
    rows, length = system.given.report.shape
    firsts, copies = first_ticks(batch).cpu(), _copy_numbers(batch.rows.cpu())
    # Each series' own interval at each tick of the common clock.
    own_time = torch.arange(int((firsts - firsts.min() + lengths).max()))[:, None] + firsts.min() - firsts
    kept, gained = (
        by_interval(part, system.kind).expand(rows, length).cpu().T.gather(0, own_time.clamp(0, length - 1))
        for part in (system.transition[..., place, place], system.shocks[..., place])
    )
    lives, ends = (own_time >= 0) & (own_time < lengths), (own_time + 1).clamp_min(0).minimum(lengths)
    told = []
    for keep, gain, live, end in zip(kept, gained, lives, ends, strict=True):
        mean, variance = keep * run.state[:, place], torch.addcmul(gain, keep * keep, run.covariance[:, place, place])
        precision = run.advance(end).covariance[:, place, place].reciprocal()
        own = torch.stack([precision - 1 / variance, run.state[:, place] * precision - mean / variance])
        # One series that has overflowed must not spoil the others.
        own = own.nan_to_num(0, 0, 0) * live
        told.append((torch.zeros_like(own).index_add_(1, copies, own).index_select(1, copies) - own) * live)
        run.state, run.covariance, _ = with_evidence(run.state, run.covariance, place, *told[-1][..., None])
    ticks = (torch.arange(length) + (firsts - firsts.min())[:, None]).clamp_max(len(told) - 1)
    evidence = torch.stack(told, dim=2).gather(2, ticks.expand(2, -1, -1)) * (torch.arange(length) < lengths[:, None])
    return evidence.to(system.start), run.moments.to(system.start)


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
