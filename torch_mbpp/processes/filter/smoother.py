"""The drifts given all the reports, by the backward pass of Bryson and Frazier, which inverts no matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mbpp.processes.filter.recursion import sheared, steps
from torch_mbpp.processes.filter.system import System


@dataclass(frozen=True)
class Paths:
    """Of some places in the state: means and variances ``(series, intervals, places)``, and the reports' moments.

    ``smoothed`` uses every report; ``filtered`` only those up to its own interval. ``events`` are those expected
    from the earlier reports, and ``so_far`` is what depletion counts before each interval, given the reports.
    """

    smoothed: tuple[Tensor, Tensor]
    filtered: tuple[Tensor, Tensor]
    reports: tuple[Tensor, Tensor]
    events: Tensor
    so_far: Tensor


@torch.no_grad()
def smooth(system: System, places: list[int]) -> Paths:
    # Of each covariance only a few rows are kept, so memory is linear in the state's size.
    history = [step._replace(covariance=step.covariance[:, places]) for step in steps(system)]
    pull = torch.zeros_like(history[0].state)
    stiffness = pull[:, :, None] * pull[:, None]
    drifts = [place for place in (system.branching, system.background) if place >= 0]
    smoothed, filtered = [], []
    for step, count, seen in zip(history[::-1], *(x.flip(1).split(1, 1) for x in system.given[:2]), strict=True):
        lost = step.gain[:, places] ** 2 * step.variance
        if (told := step.told) is not None:
            common, gain = torch.zeros_like(pull), told.shared * told.precision
            common[:, system.common] = 1
            pull = pull + common * (told.pull - (gain * pull).sum(1, keepdim=True))
            stiffness = sheared(stiffness, -common, gain) + (told.precision * common)[:, :, None] * common[:, None]
            lost = lost + (gain * told.shared)[:, places]
        reading, precision = step.reading.expand_as(pull), seen / step.variance
        surprise = count - (reading * step.state).sum(1, keepdim=True)
        # The filter tempers a drift's rise, and the path back must not undo that.
        rise = (step.gain[:, drifts] * surprise).amax(1, keepdim=True).clamp_min(1e-12) if drifts else 1e-12 + 0 * count
        pull = pull + reading * (precision * surprise * rise.log1p() / rise - (step.gain * pull).sum(1, keepdim=True))
        stiffness = sheared(stiffness, -reading, step.gain) + (precision * reading)[:, :, None] * reading[:, None]
        rows, prior = step.covariance, step.covariance[:, :, places].diagonal(dim1=1, dim2=2)
        mean = step.state[:, places] + (rows * pull[:, None]).sum(2)
        smoothed.append((mean, prior - (rows @ stiffness * rows).sum(2)))
        filtered.append((step.updated[:, places], prior - lost))
        for column, row in step.shears[::-1]:
            pull, stiffness = pull + row * (column * pull).sum(1, keepdim=True), sheared(stiffness, row, column)
        pull, stiffness = (pull[:, None] @ step.transition)[:, 0], step.transition.mT @ stiffness @ step.transition
        # Rounding that is not symmetric would grow as the unchecked process does.
        stiffness = (stiffness + stiffness.mT) / 2
    means, variances = (torch.cat(part, dim=1) for part in zip(*((s.mean, s.variance) for s in history), strict=True))
    events = torch.stack([step.state[:, system.tally] for step in history], dim=1)
    used = torch.cat([step.used for step in history], dim=1)
    return Paths(_in_order(smoothed), _in_order(filtered), (means, variances), events, used)


def _in_order(backwards: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    means, variances = (torch.stack(part[::-1], dim=1) for part in zip(*backwards, strict=True))
    return means, variances.clamp_min(0)
