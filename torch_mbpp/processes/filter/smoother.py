"""The drifts given all the reports, by the backward pass of Bryson and Frazier, which inverts no matrix."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.processes.filter.carried import compiles, laid_out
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
    """For one stream."""
    is_compiled = compiles(system.given.report, system.given.report.shape[1])
    return _compiled(system, tuple(places)) if is_compiled else in_torch(system, places)


def _compiled(system: System, places: tuple[int, ...]) -> Paths:
    """Without a drift there is no pass back, and the filtered stand for the smoothed."""
    from torch_mbpp._core.fused.scan import Scan
    from torch_mbpp._core.fused.smoothing import backwards, forwards, notes_of

    layout, start, inputs, tables = laid_out(system)
    (rows, length), kind, ends = system.given.report.shape, system.kind.numpy(), system.lengths.numpy()
    shapes, settings = notes_of(layout, len(places), system.evidence is not None), (layout, places)
    sizes = [math.prod(shape) for shape in shapes.values()]
    written = np.zeros((rows, length, sum(sizes)))
    written[..., :2] = 1
    Scan(forwards, settings, start, inputs, written.transpose(2, 0, 1), tables, kind).run(0 * ends, ends)
    parts = zip(shapes.items(), np.split(written, np.cumsum(sizes)[:-1], axis=2), strict=True)
    notes = {name: part.reshape(rows, length, *shape) for (name, shape), part in parts}
    filtered, events, used = (notes.pop(name) for name in ("filtered", "events", "used"))
    smoothed = filtered.copy()
    if "gain" in notes:
        read = notes | {name: inputs[name] for name in ("report", "seen", "weights")}
        read, found = {name: part[:, ::-1] for name, part in read.items()}, smoothed.reshape(rows, length, -1)[:, ::-1]
        moves = {"transition": tables["transition"]}
        back = Scan(backwards, settings, 0 * start[:, :-1], read, found.transpose(2, 0, 1), moves, kind[:, ::-1])
        back.run(length - ends, length + 0 * ends)
    pairs = [(both[:, :, 0], both[:, :, 1].clamp_min(0)) for both in map(torch.from_numpy, (smoothed, filtered))]
    means, variances, _ = torch.from_numpy(notes["reports"]).unbind(2)
    return Paths(pairs[0], pairs[1], (means, variances), torch.from_numpy(events), torch.from_numpy(used))


def in_torch(system: System, places: list[int]) -> Paths:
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
