"""Offspring: by clusters for the Hawkes process, and as a Poisson process for the MBPP."""

from collections.abc import Callable

import numpy as np
import torch

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import side_by_side, weighted_nodes
from torch_mbpp._core.products import cut_up
from torch_mbpp._core.sources import Term
from torch_mbpp._core.tensors import constant, running_total
from torch_mbpp.compensators import Compensator
from torch_mbpp.kernels import Kernel
from torch_mbpp.simulation._draws import Draws, Events, host, invert, joined

CELLS = 2048


def sample_clusters(kernel: Kernel, immigrants: Events, window: Grid, series: int, draws: Draws) -> Events:
    """Generation by generation, all series at once."""
    end = np.broadcast_to(host(window.end)[:, 0], series)
    mass = np.broadcast_to(host(kernel.as_curve().check(window.end).integral(window.end))[:, 0], series)
    delays = _delay_sampler(kernel, window, mass)
    parents, born = immigrants, [Events(immigrants.series[:0], immigrants.times[:0])]
    while len(parents.times):
        # A Poisson total shared out at random is the same as a Poisson number for each parent, and faster.
        firsts = np.searchsorted(parents.series, np.arange(series + 1))
        sizes = np.diff(firsts)
        counts = draws.counts(mass * sizes, slack=2)
        owners = np.repeat(np.arange(series), counts)
        chosen = (draws.generator.random(len(owners)) * _of(sizes, owners)).astype(np.int64) + _of(firsts[:-1], owners)
        times = parents.times[chosen] + delays(owners, draws.generator.random(len(owners)))
        inside = times <= _of(end, owners)
        parents = Events(owners, times) if inside.all() else Events(owners[inside], times[inside])
        draws.spend(len(parents.times))
        born.append(parents)
    return joined(born)


def sample_poisson_offspring(method: Compensator, terms: list[Term], window: Grid, series: int, draws: Draws) -> Events:
    """The expected count in each of many cells is the model's own; within a cell the rate is taken as even."""
    expected = host(method.offspring(terms, window))
    draws.require(np.broadcast_to(expected, (series, 1)).sum() / 2 - 50)
    cells = CELLS * (1 + int(expected.max()) // CELLS)
    grid = Grid(window.end * constant(np.linspace(0, 1, cells + 1), window.edges), 0, True, None)
    events = draws.spread(grid.edges, method.offspring(terms, grid).clamp_min(0), series)
    draws.spend(len(events.times))
    return events


def _of(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    return values if len(values) == 1 else values[owners]


def _delay_sampler(kernel: Kernel, window: Grid, mass: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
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
