"""The filter run forwards on its own draws: each report is drawn from its prediction, and then taken as seen.

Drifts enter through their exponentials, which the filter only linearises. So each path draws its drifts first, and the
filter then takes them as known.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mbpp.processes.filter.carried import Carried
from torch_mbpp.processes.filter.dice import Dice
from torch_mbpp.processes.filter.recursion import Begin, steps
from torch_mbpp.processes.filter.system import Given, System
from torch_mbpp.processes.filter.transfer import by_interval


class Drifting(NamedTuple):
    """What drawing the drifts takes.

    Attributes:
        ticks: ``(series, intervals)``: the intervals' numbers on the clock of all series, for a shared drift.
        freedom: ``(series,)``. Some paths are calm and some rough, so that shocks are Student's t with these degrees.
    """

    ticks: Tensor
    freedom: Tensor


def sample_reports(
    system: System, past: Carried, sources: Tensor, wanted: Tensor, dice: Dice, drifting: Drifting | None = None
) -> Tensor:
    """``(series, paths, intervals × streams)`` from where ``past`` has reached, on the CPU.

    Args:
        system: It runs through the horizon.
        past: Its filter, stopped where the paths part.
        sources: ``(series, paths)``: the system's row that each path continues.
        wanted: ``(series, intervals × streams)``: where a report is drawn. Elsewhere the system's own stands.
        dice: For these series and paths.
        drifting: Without it, any drift is left to the filter.
    """
    rows, length = sources.flatten(), wanted.shape[1] // system.effect.shape[2]
    ahead = _part(system, rows, past.reached[rows], length)
    begin, moves = Begin(past.state[rows], past.covariance[rows], past.used[rows, None]), None
    if drifting is not None and system.first_drift < begin.state.shape[1]:
        normals = _drift_draws(ahead, length, dice, drifting)
        begin = _with_known_drifts(ahead, begin, normals[:, 0])
        moves = normals[:, 1:] * by_interval(ahead.shocks, ahead.kind).sqrt() @ ahead.loadings().T
        ahead = replace(ahead, shocks=0 * ahead.shocks[:1, :1])
    columns, reports = iter(wanted.repeat_interleave(dice.paths, 0).split(1, dim=1)), []

    def draw(now: Given, mean: Tensor, variance: Tensor) -> Given:
        is_drawn = next(columns)
        reports.append(dice.counts(mean, variance).where(is_drawn, now.report))
        return now._replace(report=reports[-1], seen=now.seen.masked_fill(is_drawn, 1))

    deque(steps(ahead, begin, draw, moves), maxlen=0)
    # Only a path that has overflowed becomes NaN.
    return torch.cat(reports, dim=1).nan_to_num(torch.inf, torch.inf).unflatten(0, sources.shape)


def _with_known_drifts(system: System, begin: Begin, draws: Tensor) -> Begin:
    """Each drift's state is drawn given those before it. The last comes first, if it is the one that series share."""
    state, covariance, used = begin
    for place in sorted(range(system.first_drift, state.shape[1]), key=lambda place: place != system.common):
        variance = covariance[:, place, place, None]
        root = covariance[:, place] * variance.rsqrt().where(variance > 1e-15, 0)
        state, covariance = state + root * draws[:, place, None], covariance - root[:, :, None] * root[:, None]
    return Begin(state, covariance, used)


def _drift_draws(system: System, length: int, dice: Dice, drifting: Drifting) -> Tensor:
    """Of variance 1, ``(paths, 1 + intervals, state)``: for where the drifts stand, and for their shocks."""
    ticks, freedom = drifting
    draws = system.start.new_zeros(len(system.lengths), 1 + length, system.start.shape[1])
    rough = dice.roughness(freedom)
    for place in range(system.first_drift, draws.shape[2]):
        if place == system.common:
            normal = torch.cat([dice.common(ticks[:, :1], 0), dice.common(ticks, 1)], dim=1)
            draws[..., place] = normal * dice.roughness(freedom, common=True)
        else:
            draws[..., place] = dice.normal(1 + length) * rough
    return draws


def _part(system: System, rows: Tensor, starts: Tensor, length: int) -> System:
    """These rows, each for so many intervals from its own start."""
    streams = system.effect.shape[2]

    def cut(values: Tensor, each: int = 0) -> Tensor:
        values = values.cpu()
        own = rows if len(values) > 1 else 0 * rows
        if each and values.shape[1] > 1:
            return values[own[:, None], starts[:, None] * each + torch.arange(length * each)]
        return values if len(values) == 1 else values[rows]

    return replace(
        system,
        transition=cut(system.transition),
        shocks=cut(system.shocks),
        effect=cut(system.effect),
        timing=cut(system.timing),
        start=cut(system.start),
        kind=cut(system.kind, 1),
        inputs=cut(system.inputs, 1),
        given=Given(*(cut(part, streams).expand(len(rows), -1) for part in system.given)),
        weights=cut(system.weights, streams),
        lengths=system.lengths.cpu()[rows] - starts,
        evidence=None,
    )
