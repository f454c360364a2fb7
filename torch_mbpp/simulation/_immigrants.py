"""Outside events from any exogenous function."""

import numpy as np
import torch

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import side_by_side
from torch_mbpp._core.products import cut_up
from torch_mbpp._core.sources import Impulses, Smooth, Steps, Waves
from torch_mbpp._core.tensors import constant
from torch_mbpp._core.terms import Term, refuse_negative, total_masses, total_rate
from torch_mbpp.errors import InputError
from torch_mbpp.processes.base import grid_through
from torch_mbpp.simulation._draws import Draws, Events, by_series, host, joined

_PROBES = 4096
# A peak is sharp at this many times the mean rate.
_SHARP = 10


def sample_immigrants(terms: list[Term], window: Grid, series: int, draws: Draws) -> Events:
    parts = [_impulses(term, term.source, window, series, draws) for term in terms if isinstance(term.source, Impulses)]
    flowing = [term for term in terms if not isinstance(term.source, Impulses)]
    if all(isinstance(term.source, Steps) for term in flowing):
        for term in flowing:
            starts, ends, rates, _ = term.source.pieces(window)  # type: ignore[union-attr]
            parts.append(
                draws.spread(torch.cat([starts[:, :1], ends], 1), term.weight * rates * (ends - starts), series)
            )
    elif (edges := _round_peaks(flowing, window)) is not None:
        cells = Grid(edges, 0, False, None)
        refuse_negative(flowing, cells)
        parts.append(draws.spread(edges, total_masses(flowing, cells).clamp_min(0), series))
    else:
        parts.append(_thinned(flowing, window, series, draws))
    events = joined(parts)
    draws.spend(len(events.times))
    return by_series(events, series)


def _impulses(term: Term, source: Impulses, window: Grid, series: int, draws: Draws) -> Events:
    """An impulse of size 2.3 is two events, or three with probability 0.3."""
    sizes = np.broadcast_to(
        host(term.weight * source.sizes * (source.times <= window.end)), (series, source.sizes.shape[1])
    )
    draws.require(sizes.sum())
    counts = np.floor(sizes + draws.generator.random(sizes.shape)).astype(np.int64)
    times = np.broadcast_to(host(source.times), sizes.shape)
    return Events(np.repeat(np.arange(series), counts.sum(1)), np.repeat(times.ravel(), counts.ravel()))


def _round_peaks(terms: list[Term], window: Grid) -> torch.Tensor | None:
    """Edges of fine cells, if a user's rate has peaks so sharp that thinning would miss them or waste its work."""
    rough = [term.source for term in terms if isinstance(term.source, Smooth) and term.source.breaks is not None]
    if not rough:
        return None
    steps = [torch.minimum(term.source.edges, window.end) for term in terms if isinstance(term.source, Steps)]
    edges = side_by_side([*steps, *(source.mesh(window).edges for source in rough)]).sort().values
    cells = Grid(cut_up(edges, 32), 0, False, None)
    masses = total_masses(terms, cells)
    is_sharp = masses * window.end > _SHARP * masses.abs().sum(1, keepdim=True) * cells.widths
    return cells.edges if is_sharp.any() else None


def _thinned(terms: list[Term], window: Grid, series: int, draws: Draws) -> Events:
    """Candidates at a steady rate above s, each kept with probability s over that rate."""
    ceiling = np.broadcast_to(sum(host(term.weight.abs()) * _peak(term, window) for term in terms), (series, 1))
    end = host(window.end)
    while True:
        counts = draws.counts((ceiling * end)[:, 0], slack=10)
        real = np.arange(max(1, counts.max())) < counts[:, None]
        times = np.sort(np.where(real, draws.generator.random(real.shape), 1), axis=1) * end
        rates = host(total_rate(terms, grid_through(constant(times, window.edges), window))[:, 1:-1])
        if not (rates >= -1e-9 * ceiling).all() or np.isinf(rates).any():
            raise InputError(f"The exogenous rate must be finite and not negative, but reaches {rates.min():g}.")
        if (rates <= ceiling * (1 + 1e-12)).all():
            kept = real & (draws.generator.random(real.shape) * ceiling < rates)
            return Events(kept.nonzero()[0], times[kept])
        # The probes missed a peak.
        ceiling = np.maximum(ceiling, 2 * rates.max(1, keepdims=True))


def _peak(term: Term, window: Grid) -> np.ndarray:
    source = term.source
    if isinstance(source, Steps):
        return host(source.rates.amax(1, keepdim=True))
    if isinstance(source, Waves):
        return host(source.coefficient.abs() * torch.exp(source.exponent.real * window.end).clamp_min(1))
    probes = window.end * constant(np.linspace(0, 1, _PROBES), window.edges)
    return 1.25 * host(source.rate(probes).abs().amax(1, keepdim=True))  # type: ignore[union-attr]
