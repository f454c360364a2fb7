"""Offspring: by clusters for the Hawkes process, and as a Poisson process for the MBPP."""

import heapq
import math
from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import side_by_side, weighted_nodes
from torch_mbpp._core.products import cut_up
from torch_mbpp._core.tensors import constant, running_total
from torch_mbpp._core.terms import Term, total_masses
from torch_mbpp.kernels import Kernel
from torch_mbpp.modulation.base import cut_at
from torch_mbpp.processes import MBPP
from torch_mbpp.simulation._draws import Draws, Events, Limit, host, invert, joined, owners_of
from torch_mbpp.simulation._factors import Factors
from torch_mbpp.simulation._marks import Marking

CELLS = 2048
_POOL = 1024


def sample_clusters(
    kernel: Kernel,
    immigrants: Events,
    window: Grid,
    series: int,
    draws: Draws,
    factors: Factors | None = None,
    marking: Marking | None = None,
    limit: Limit | None = None,
) -> Events:
    """Generation by generation, all series at once.

    ``marking`` draws for the immigrants, and then for the offspring in the order that they are returned.
    """
    children = children_sampler(kernel, window, series, draws, factors, limit)
    parents, born = immigrants, [Events(immigrants.series[:0], immigrants.times[:0])]
    while len(parents.times):
        parents = children(parents, None if marking is None else marking.draw(parents.series))
        born.append(parents)
    if series > 1:
        return joined(born)
    times = np.concatenate([generation.times for generation in born])
    return Events(np.zeros(len(times), np.int64), times)


def children_sampler(
    kernel: Kernel, window: Grid, series: int, draws: Draws, factors: Factors | None, limit: Limit | None = None
) -> Callable[..., Events]:
    """Maps parents, and any g of theirs, to their direct offspring. ``factors`` thin those from the highest r."""
    highest = 1.0 if factors is None else host(factors.branching.amax(1))
    end = np.broadcast_to(host(window.end)[:, 0], series) if limit is None else limit.ends
    mass = np.broadcast_to(host(kernel.as_curve().check(window.end).integral(window.end))[:, 0], series)
    delays = delay_sampler(kernel, window, mass)

    def children(parents: Events, sizes: np.ndarray | None = None) -> Events:
        owners, chosen = _choose_parents(parents.series, mass * highest, draws, sizes)
        times = parents.times.take(chosen)
        times += delays(owners, draws.generator.random(len(owners)))
        inside = times <= _of(end, owners)
        if factors is not None:
            inside &= draws.generator.random(len(owners)) < share_of_highest(factors, owners, times)
        if not inside.all():
            times = times[inside]
            owners = owners[: len(times)] if series == 1 else owners[inside]
        born = Events(owners, times)
        born = born if limit is None else limit.admit(born)
        draws.spend(len(born.times))
        return born

    return children


def _choose_parents(
    series: np.ndarray, means: np.ndarray, draws: Draws, sizes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each child's series and parent, given the parents' series and each series' mean number of children."""
    if sizes is not None:
        chosen = np.repeat(np.arange(len(series)), draws.counts(means[series] * sizes, slack=2))
        return series[chosen], chosen
    # A Poisson total shared out at random is the same as a Poisson number for each parent, and faster.
    firsts = np.searchsorted(series, np.arange(len(means) + 1))
    parents = np.diff(firsts)
    owners = owners_of(draws.counts(means * parents, slack=2))
    shares = draws.generator.random(len(owners))
    places = np.multiply(shares, _of(parents, owners), out=shares).astype(np.int64)
    return owners, places if len(means) == 1 else places + firsts[owners]


def share_of_highest(factors: Factors, owners: np.ndarray, times: np.ndarray) -> np.ndarray:
    edges, ratios = host(factors.edges), host(factors.branching)
    # Laid end to end, the rows' edges rise throughout.
    starts = 2 * edges.max() * np.arange(len(edges))
    cells = np.searchsorted((edges + starts[:, None]).ravel(), times + starts[owners]) - owners * edges.shape[1] - 1
    return ratios[owners, cells.clip(0, ratios.shape[1] - 1)] / ratios.max(1)[owners]


def sample_in_order(
    kernel: Kernel,
    immigrants: Events,
    factors: Factors,
    falls: Tensor,
    draws: Draws,
    marking: Marking | None = None,
    proposed_at: np.ndarray | None = None,
) -> Events:
    """With a factor r on the offspring, which falls with each event, so that events must be taken in order.

    A parent proposes children at the highest r still to come, and each is kept with r at its time over that.
    Immigrants with a ``proposed_at`` above 0 are such children of earlier events, and are returned if they are kept.
    """
    series, window = len(factors.edges), Grid(factors.edges[:, [0, -1]], 0, False, None)
    mass = np.broadcast_to(host(kernel.as_curve().check(window.end).integral(window.end))[:, 0], series)
    sampler, ratios = delay_sampler(kernel, window, mass), host(factors.branching)
    ceilings = np.maximum.accumulate(ratios[:, ::-1], axis=1)[:, ::-1]
    drops = np.broadcast_to(host(falls), ratios.shape)
    firsts, born = np.searchsorted(immigrants.series, np.arange(series + 1)), []

    levels = np.zeros(len(immigrants.times)) if proposed_at is None else proposed_at
    sizes = np.ones_like(levels) if marking is None else marking.draw(immigrants.series)

    def delays(row: int) -> Iterator[float]:
        while True:
            yield from sampler(np.full(_POOL, row), draws.generator.random(_POOL)).tolist()

    for row, edges in enumerate(host(factors.edges).tolist()):
        ratio, ceiling, drop, least_drop = ratios[row].tolist(), ceilings[row].tolist(), drops[row], drops[row].min()
        # An immigrant is proposed at a factor of 0, and so is always kept.
        own = (column[firsts[row] : firsts[row + 1]].tolist() for column in (immigrants.times, levels, sizes))
        waiting = sorted(zip(*own, strict=True))
        pool, times, so_far = delays(row), [], 0
        while waiting:
            time, proposed, size = heapq.heappop(waiting)
            cell = max(bisect_left(edges, time) - 1, 0)
            if proposed:
                if draws.generator.random() * proposed >= ratio[cell] * math.exp(-drop[cell] * so_far):
                    continue
                times.append(time)
                size = 1.0 if marking is None else float(marking.draw(np.array([row]))[0])
            so_far += 1
            highest = ceiling[cell] * math.exp(-least_drop * so_far)
            draws.require(len(times) + (len(waiting) + mass[row] * highest * size) / 4)
            for _ in range(draws.generator.poisson(mass[row] * highest * size)):
                if (later := time + next(pool)) <= edges[-1]:
                    heapq.heappush(waiting, (later, highest, 1.0))
        draws.spend(len(times))
        born.append(Events(np.full(len(times), row), np.array(times)))
    return joined(born)


def sample_poisson_offspring(
    model: MBPP, terms: list[Term], window: Grid, steps: Grid, series: int, draws: Draws
) -> Events:
    """The expected count in each of many cells is the model's own; within a cell the rate is taken as even."""
    method = model.compensator
    if model.branching is not None:
        grid = cut_at(steps, [window.end * constant(np.linspace(0, 1, CELLS + 1), window.edges)])
        outside = total_masses(model.source_terms(grid), grid)
        events = draws.spread(grid.edges, (model.expected(grid) - outside).clamp_min(0), series)
        draws.spend(len(events.times))
        return events
    expected = host(method.offspring(terms, window))
    draws.require(np.broadcast_to(expected, (series, 1)).sum() / 2 - 50)
    cells = CELLS * (1 + int(expected.max()) // CELLS)
    grid = Grid(window.end * constant(np.linspace(0, 1, cells + 1), window.edges), 0, True, None)
    events = draws.spread(grid.edges, method.offspring(terms, grid).clamp_min(0), series)
    draws.spend(len(events.times))
    return events


def _of(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    return values if len(values) == 1 else values[owners]


def delay_sampler(kernel: Kernel, window: Grid, mass: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Maps owners and uniform numbers to delays that lie within the window's length."""
    curve = kernel.as_curve()
    if curve.has_formula("inverse_integral"):

        def exactly(owners: np.ndarray, shares: np.ndarray) -> np.ndarray:
            masses, series = (torch.from_numpy(part).to(kernel.device) for part in (shares * _of(mass, owners), owners))
            return host(curve.inverse_integral(masses, series))

        return exactly

    # Cells 1% wider than the last resolve any time scale.
    edges = window.end * constant(np.concatenate([[0], np.geomspace(1e-10, 1, CELLS)]), window.edges)
    if (cuts := curve.cuts(window.end)) is not None:
        edges = side_by_side([edges, cut_up(torch.minimum(cuts, window.end).sort().values, 4)]).sort().values
    if curve.has_formula("integral"):
        cumulative = curve.integral(edges)
    else:
        cumulative = running_total(weighted_nodes(curve.density, edges[:, :-1], edges.diff(), order=2)[1].sum(2))
    table = host(edges), host(cumulative)
    return lambda owners, shares: invert(*table, owners, shares)
