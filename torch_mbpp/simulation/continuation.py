"""Going on from observed events. The model is a view with a row of parameters for each path."""

import numpy as np
import torch

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Impulses
from torch_mbpp._core.tensors import constant
from torch_mbpp._core.terms import anywhere
from torch_mbpp.processes import Hawkes
from torch_mbpp.simulation._draws import Draws, Events, Limit, host, joined
from torch_mbpp.simulation._factors import Factors, draw_factors, outside_after
from torch_mbpp.simulation._immigrants import sample_immigrants
from torch_mbpp.simulation._marks import Marking
from torch_mbpp.simulation._offspring import delay_sampler, sample_clusters, sample_in_order, share_of_highest

# A path has run away once it has so many events, and so many for each one that was seen or comes from outside.
_RUNAWAY, _PER_SEEN, _PER_OUTSIDE = 20_000, 5, 20
_HOPELESS_RATIO = 30
_VALUES_AT_ONCE, _MOST_EVENTS, _MOST_IN_ORDER = 3_000_000, 100_000_000, 10_000_000
_GENERATIONS, _ENDLESS = 2000, 1e8
# Where the ratio falls, a cascade is followed to so many times its age.
_FAR = 1e6


@torch.no_grad()
def continued_counts(model: Hawkes, history: Impulses, edges: np.ndarray, paths: int, seed: int) -> np.ndarray:
    """Events between ``edges``, ``(paths, steps)``, given one series' ``history`` up to the first of them.

    A path that runs away is infinite from the step in which it was stopped.
    """
    draws, steps, parts = Draws(seed, _MOST_EVENTS), len(edges) - 1, []
    at_once = max(1, _VALUES_AT_ONCE // (_RUNAWAY + _PER_SEEN * history.times.shape[1]))
    for rows in torch.arange(paths, device=model.device).split(at_once):
        draws.spent = 0
        (owners, times), ends = _go_on(model.given(rows=rows, validate=False), history, edges, len(rows), draws)
        places = owners * steps + (np.searchsorted(edges, times) - 1).clip(0, steps - 1)
        counts = np.bincount(places, minlength=len(rows) * steps).reshape(len(rows), steps)
        parts.append(np.where(edges[1:] <= ends[:, None], counts, np.inf))
    return np.concatenate(parts)


@torch.no_grad()
def remaining_events(model: Hawkes, history: Impulses, now: float, paths: int, seed: int) -> np.ndarray:
    """All that a cascade has still to bring, ``(paths,)``; infinite where it never ends."""
    if model.branching is not None:
        return continued_counts(model, history, np.array([now, _FAR * now]), paths, seed)[:, 0]
    # With a constant ratio times do not matter, so only each generation's size is drawn.
    draws, means = Draws(seed, _MOST_EVENTS), []
    for rows in torch.arange(paths, device=model.device).split(max(1, _VALUES_AT_ONCE // history.times.shape[1])):
        part = model.given(rows=rows, validate=False)
        unborn = part.kernel.as_curve().tail(now - history.times) * part.parents(history).sizes
        means.append(host(unborn.sum(1).expand(len(rows))))
    mean, ratio = np.concatenate(means), np.broadcast_to(host(model.branching_ratio), paths)
    marking = None if model.marks is None else Marking(model.marks, paths, draws)
    total, alive = np.zeros(paths), np.arange(paths)
    for _ in range(_GENERATIONS):
        # So large a generation follows its mean.
        is_vast = ~(mean < _ENDLESS)
        total[alive[is_vast]] += _expected_progeny(mean[is_vast], ratio[alive[is_vast]])
        born = draws.generator.poisson(np.where(is_vast, 0, mean))
        alive, born = alive[born > 0], born[born > 0]
        total[alive] += born
        mean = ratio[alive] * (born if marking is None else marking.total(alive, born))
        if not len(alive):
            break
    total[alive] += _expected_progeny(mean, ratio[alive])
    return total


def _expected_progeny(generation: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    return np.divide(generation, 1 - ratio, out=np.full(len(ratio), np.inf), where=ratio < 1).round()


def _go_on(model: Hawkes, history: Impulses, edges: np.ndarray, paths: int, draws: Draws) -> tuple[Events, np.ndarray]:
    """The new events, and the time up to which each path is complete."""
    start, window = float(edges[0]), Grid(constant([[0, edges[-1]]], history.times), 0, False, None)
    factors = draw_factors(model, window, paths, draws)
    outside, cells = outside_after(model, factors, window, start)
    immigrants = sample_immigrants(anywhere(outside.source_terms(cells), cells), window, paths, draws)
    immigrants = Events(*(column[immigrants.times > start] for column in immigrants))
    seen, falls = float(history.sizes.sum()), None
    if factors is None or model.branching is None:
        factors, highest = None, np.ones(paths)
    else:
        falls = model.branching.fall_per_event(Grid(factors.edges, 0, False, None))
        ratios = factors.branching * (factors.edges[:, 1:] > start) * (1 if falls is None else (-falls * seen).exp())
        factors = Factors(factors.edges, ratios.clamp_min(1e-300), factors.background)
        highest = host(factors.branching.amax(1))

    mass = np.broadcast_to(host(model.kernel.as_curve().integral(window.end))[:, 0], paths)
    is_followed = mass * highest < _HOPELESS_RATIO
    immigrants = Events(*(column[is_followed[immigrants.series]] for column in immigrants))
    most = _RUNAWAY + _PER_SEEN * seen + _PER_OUTSIDE * len(immigrants.times) / paths
    limit = Limit(most, np.where(is_followed, edges[-1], start))
    children = _children_to_come(model, history, start, window, mass, highest * is_followed, draws)
    marking = None if model.marks is None else Marking(model.marks, paths, draws)
    if factors is not None and falls is not None and falls.any():
        draws.max_events, first = _MOST_IN_ORDER, joined([immigrants, children])
        order = np.argsort(first.series, kind="stable")
        proposed = np.append(0 * immigrants.times, highest[children.series])[order]
        first = Events(first.series[order], first.times[order])
        return joined(
            [immigrants, sample_in_order(model.kernel, first, factors, falls, draws, marking, proposed)]
        ), limit.ends
    if factors is not None:
        kept = draws.generator.random(len(children.times)) < share_of_highest(factors, *children)
        children = Events(children.series[kept], children.times[kept])
    first = joined([immigrants, children])
    order = np.argsort(first.series, kind="stable")
    first = limit.admit(Events(first.series[order], first.times[order]))
    later = sample_clusters(model.kernel, first, window, paths, draws, factors, marking, limit)
    return joined([first, later]), limit.ends


def _children_to_come(
    model: Hawkes, history: Impulses, start: float, window: Grid, mass: np.ndarray, factor: np.ndarray, draws: Draws
) -> Events:
    """The observed events' direct offspring after ``start``, at each path's constant ``factor``."""
    curve, times, shape = model.kernel.as_curve(), host(history.times)[0], (len(mass), history.times.shape[1])
    past, whole = (np.broadcast_to(host(curve.integral(t - history.times)), shape) for t in (start, window.end))
    means = (whole - past).clip(0) * host(model.parents(history).sizes) * factor[:, None]
    owners, parents = np.divmod(np.repeat(np.arange(means.size), draws.counts(means.ravel())), shape[1])
    reached = draws.generator.uniform(past[owners, parents], whole[owners, parents])
    delays = delay_sampler(model.kernel, window, mass)(owners, reached / mass[owners])
    return Events(owners, (times[parents] + delays).clip(start, float(window.end)))
