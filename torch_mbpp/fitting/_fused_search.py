"""The cases whose whole search a compiled loop can do, with the series dealt out to torch's threads."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.fused import array, in_threads
from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp._core.terms import Term
from torch_mbpp.compensators.base import chain_rule
from torch_mbpp.fitting._fused_expansions import laid_out, plain_terms
from torch_mbpp.fitting._optimiser import Minimum
from torch_mbpp.fitting.problems import BatchProblems
from torch_mbpp.kernels import ExponentialKernel, PowerLawKernel
from torch_mbpp.processes import MBPP

#: ``minimise`` without its first argument.
Search = Callable[[Tensor, Tensor, int, float], Minimum]

_CASES = {(ExponentialKernel, "closed_form"), (PowerLawKernel, "hip")}
# HIP's sums are direct, and beyond this the Fourier transform is faster.
_MOST_LAGS = 1000
# Few enough to even out the threads, and for an interrupt to be felt at once.
_COUNTS_AT_ONCE = 25_000


def fused_search(problems: BatchProblems) -> Search | None:
    """``None`` where no compiled loop applies."""
    task, batch, space = problems.task, problems.batch, problems.space
    model, grid = task.model, batch.grid
    if not (problems.is_fused and isinstance(model, MBPP) and batch.events is None and problems.members.shape[1] == 1):
        return None
    if model.needs_filter or not model.has_fast_paths or (type(model.kernel), model.method) not in _CASES:
        return None
    in_kernel, is_hip = len(model.kernel.domains), model.method == "hip"
    if space.kernel_count < in_kernel or not all(c.is_weight for c in space.coordinates[in_kernel:]):
        return None
    by_mass = space.coordinates[0].is_mass
    if is_hip and (grid.size > _MOST_LAGS or task.loss.endogenous or not by_mass):
        return None
    if (weighted := _weighted_terms(problems)) is None:
        return None
    from torch_mbpp._core.fused.race import Course, race

    terms, places = weighted
    data, factor = laid_out(task, batch, terms, problems.rescale), cast(tuple, task.loss.traits().compiled)[2]
    torch.from_numpy(data.inputs).mul_(torch.stack([term.weight for term in terms], dim=1))
    spans = array(torch.cat([part.expand(len(batch), 1) for part in (grid.widths, grid.end)], dim=1))
    sizes = (None, spans[:, 1].round().astype(np.int64)) if is_hip else (spans, None)
    order = [*range(in_kernel), *places]

    def arranged(values: Tensor) -> np.ndarray:
        """Coordinates last and in the loop's order. A term without a free weight gets one that is held at 1."""
        return array(torch.cat([values, torch.ones_like(values[:1])])[order].movedim(0, -1))

    def search(starts: Tensor, owners: Tensor, max_iterations: int, tolerance: float) -> Minimum:
        series = array(problems.members[owners, 0])
        first, low, high = map(arranged, (starts, space.low[:, owners], space.high[:, owners]))
        settings = arranged(space.stride[:, 0]), by_mass, problems.patience, int(max_iterations), float(tolerance)
        at_once = max(1, _COUNTS_AT_ONCE // grid.size)
        parts = in_threads(
            lambda run: race(Course(series[run], first[run], low[run], high[run], *settings), data, *sizes),
            len(owners),
            at_once,
        )
        position, value, *rest = (torch.from_numpy(np.concatenate(part)) for part in zip(*parts, strict=True))
        return Minimum(position.T[[order.index(k) for k in range(len(starts))]], value * factor, *rest)

    return search


def _weighted_terms(problems: BatchProblems) -> tuple[list[Term], list[int]] | None:
    """The terms of s with every coordinate at 1, and the coordinate that multiplies each, or −1.

    ``None`` unless each free weight multiplies one term of its own.
    """
    space, count = problems.space, len(problems.batch)
    with recording_gradients():
        leaves = [space.low.new_ones(count).requires_grad_() for _ in space.coordinates]
        task = problems.task.at({c.name: leaf for c, leaf in zip(space.coordinates, leaves, strict=True)})
        if (terms := plain_terms(task, problems.batch.grid)) is None:
            return None
        links = (chain_rule([term.weight for term in terms], leaves) != 0).any(2)
    if (links.sum(1) > 1).any() or (links.sum(0) != space.is_weight[:, 0]).any():
        return None
    places = torch.where(links.any(1), links.long().argmax(1), -1).tolist()
    scales = torch.cat([space.scale, torch.ones_like(space.scale[:1])])[places][:, space.problem, None]
    return [
        replace(term, weight=term.weight.detach() * scale) for term, scale in zip(terms, scales, strict=True)
    ], places
