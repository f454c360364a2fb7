"""The filter run forwards on its own draws: each report is drawn from its prediction, and then taken as seen."""

from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from torch_mbpp.processes.filter.recursion import steps
from torch_mbpp.processes.filter.system import Given, System

# Beyond this a count is its rate, which Poisson sampling would overflow on.
_LARGEST_DRAW = 1e15


def sample_reports(system: System, wanted: Tensor, first: int, paths: int, generator: torch.Generator) -> Tensor:
    """``(paths, series, intervals × streams)`` from interval ``first`` on, with draws where they are ``wanted``.

    The intervals before it are filtered once for all paths. Depletion, which counts them, is not carried over.
    """
    rows, streams = len(wanted), system.effect.shape[2]
    own, again = torch.arange(rows, device=wanted.device), torch.arange(rows, device=wanted.device).repeat(paths)
    begin = None
    if first:
        last = deque(steps(_part(system, own, 0, first)), maxlen=1)[0]
        begin = last.updated[again], last.doubt[again]
    columns, reports = iter(wanted[again, first * streams :].split(1, dim=1)), []

    def draw(now: Given, mean: Tensor, variance: Tensor) -> Given:
        is_drawn = next(columns)
        reports.append(_counts(mean, variance, generator).where(is_drawn, now.report))
        return now._replace(report=reports[-1], seen=now.seen.masked_fill(is_drawn, 1))

    deque(steps(_part(system, again, first, wanted.shape[1] // streams), begin, draw), maxlen=0)
    # Only a path that has overflowed becomes NaN.
    return torch.cat(reports, dim=1).nan_to_num(torch.inf, torch.inf).unflatten(0, (paths, rows))


def _part(system: System, rows: Tensor, start: int, stop: int) -> System:
    streams = system.effect.shape[2]

    def cut(values: Tensor, each: int = 0) -> Tensor:
        values = values[:, start * each : stop * each] if each and values.shape[1] > 1 else values
        return values if len(values) == 1 else values[rows]

    fixed = {name: cut(getattr(system, name)) for name in ("transition", "shocks", "effect", "timing", "start")}
    return replace(
        system,
        **fixed,
        kind=cut(system.kind, 1),
        inputs=cut(system.inputs, 1),
        given=Given(*(cut(part, streams).expand(len(rows), -1) for part in system.given)),
        weights=cut(system.weights, streams),
        lengths=cut(system.lengths) - start,
    )


def _counts(mean: Tensor, variance: Tensor, generator: torch.Generator) -> Tensor:
    """Poisson about an inverse Gaussian. That has the moments of the generalised Poisson and nearly its shape, and
    needs no loop over generations."""
    normal, uniform = torch.empty_like(mean).normal_(generator=generator), torch.empty_like(mean)
    spread = (variance - mean).clamp_min(0) / mean**2 * normal**2
    factor = 1 + spread / 2 + (spread + spread**2 / 4).sqrt()
    rate = mean * torch.where(uniform.uniform_(generator=generator) * (1 + factor) < 1, factor, 1 / factor)
    return torch.poisson(rate.nan_to_num(0).clamp_max(_LARGEST_DRAW), generator).where(rate < _LARGEST_DRAW, rate)
