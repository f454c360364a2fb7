"""``simulate``."""

import copy
from typing import Any, overload

import numpy as np
import torch

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.tensors import as_tensor, check_edges, common_rows
from torch_mbpp._core.terms import anywhere
from torch_mbpp.errors import InputError, warn
from torch_mbpp.exogenous import Imports, ObservedPast, SteadyPast
from torch_mbpp.observations.reporting import Reporting
from torch_mbpp.parameters.module import series_sizes
from torch_mbpp.processes import MBPP, Coupled, Hawkes, Process
from torch_mbpp.simulation._draws import Draws, Events, joined
from torch_mbpp.simulation._factors import Factors, along, draw_factors, with_timed_columns
from torch_mbpp.simulation._immigrants import sample_immigrants
from torch_mbpp.simulation._marks import Marking
from torch_mbpp.simulation._offspring import sample_clusters, sample_in_order, sample_poisson_offspring
from torch_mbpp.simulation._queue import sample_by_queue
from torch_mbpp.simulation.coupled import CoupledRealisation, simulate_streams
from torch_mbpp.simulation.realisation import Realisation

_SERIES_AT_ONCE = 2048


@overload
def simulate(model: Coupled, end: Any, series: int | None = None, **options: Any) -> CoupledRealisation: ...
@overload
def simulate(model: Process, end: Any, series: int | None = None, **options: Any) -> Realisation: ...
@torch.no_grad()
def simulate(
    model: Process, end: Any, series: int | None = None, *, seed: int = 0, max_events: int = 10_000_000, **given: Any
) -> Realisation | CoupledRealisation:
    """Sample sequences of events on [0, end], with immigrants kept apart from offspring.

    A :class:`~torch_mbpp.Hawkes` process is sampled exactly, by clusters. An :class:`~torch_mbpp.MBPP` is a Poisson
    process, so its offspring are independent of the immigrants drawn; they are placed on at least 2,048 cells.
    One exponential Hawkes sequence of over half a million events, under a steady rate, is drawn by a compiled loop.
    :class:`~torch_mbpp.Coupled` streams are sampled by clusters too, and come as a :class:`CoupledRealisation`.
    Each series draws its own path of a :class:`~torch_mbpp.Drift`, with a step at each unit of time.
    With :class:`~torch_mbpp.Marks`, each event draws its mark from their ``sample``.

    Args:
        model: Any kernel and exogenous function. Impulses are events at their times, not chances of them.
        end: A scalar, or ``(series,)``.
        series: How many sequences; by default as many as the model has rows.
        seed: The same seed gives the same events.
        max_events: The most events in all. Beyond it, an error is raised before memory runs out.
        given: ``rows``, ``parameters`` and ``drivers``, as in ``model.given``. Drivers need times of their own: give
            them as :class:`~torch_mbpp.LHPP` or :class:`~torch_mbpp.MultiImpulse`. A covariate's values hold for equal
            parts of [0, end].

    Example:
        >>> import torch_mbpp as mb
        >>> sample = simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Sinusoid()), end=30, series=5)
        >>> sample.counts([0, 10, 20, 30]).shape, sample.observe("F", edges=range(31)).scenario
        (torch.Size([5, 3]), 'F')
    """
    if not isinstance(model, Process):
        raise InputError(f"model must be a Hawkes process, an MBPP or Coupled, not {type(model).__name__}.")
    if model.is_discrete:
        raise InputError(
            "method='hip' describes counts, not event times, as do weights by lag. "
            "Draw torch.poisson(model(edges)) instead."
        )
    for name, value, least in (("series", 1 if series is None else series, 1), ("seed", seed, 0)):
        if not hasattr(value, "__index__") or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    if any(isinstance(part, SteadyPast) for part in model.modules()):
        raise InputError("SteadyPast is a mean, not events. Simulate a longer series without it, and drop the start.")
    if any(isinstance(part, Imports | ObservedPast) for part in model.modules()):
        raise InputError("Event times cannot be drawn with Imports or ObservedPast. Use the model without them.")
    if any(isinstance(part, Reporting) for part in model.modules()):
        warn("simulate draws the events themselves: the model's reporting is not applied to them.")
    exact = model if model.dtype == torch.float64 else copy.deepcopy(model).double()
    view = exact.given(**given)
    ends = as_tensor(end, "end").to(view.device, torch.float64).reshape(-1, 1)
    edges = torch.nn.functional.pad(ends, (1, 0))
    check_edges(edges, "0 and end")
    view = with_timed_columns(view, ends)
    count = common_rows(**series_sizes(view), end=len(ends), **({} if series is None else {"series": series}))

    draws, immigrants, offspring = Draws(seed, max_events), [], []
    if isinstance(view, Coupled):
        return simulate_streams(view, Grid(edges, 0, False, None), count, draws)
    marks: dict[str, list[np.ndarray]] = {}
    varies = len(ends) > 1 or bool(series_sizes(view))
    factors = draw_factors(view, Grid(edges, 0, False, None), count, draws)
    if count == 1 and factors is None and (long := sample_by_queue(view, Grid(edges, 0, False, None), draws)):
        return long
    for rows in torch.arange(count, device=view.device).split(_SERIES_AT_ONCE):
        part, window = view.given(rows=rows, validate=False) if varies else view, Grid(edges, 0, False, None).take(rows)
        part.exogenous.check_accuracy(window)
        own = None if factors is None else Factors(*(path[rows] for path in factors))
        part = part if own is None else along(part, own)
        cells = window if own is None else Grid(own.edges, 0, False, None)
        terms = anywhere(part.source_terms(cells), cells)
        first = sample_immigrants(terms, window, len(rows), draws)
        marking = Marking(part.marks, len(rows), draws) if isinstance(part, Hawkes) and part.marks else None
        if isinstance(part, MBPP):
            later = sample_poisson_offspring(part, terms, window, cells, len(rows), draws)
        elif own is None or part.branching is None:
            later = sample_clusters(part.kernel, first, window, len(rows), draws, marking=marking)
        elif (falls := part.branching.fall_per_event(cells)) is None or not falls.any():
            later = sample_clusters(part.kernel, first, window, len(rows), draws, own, marking)
        else:
            later = sample_in_order(part.kernel, first, own, falls, draws, marking)
        if marking is not None:
            for name, drawn in marking.by_part(len(first.times)).items():
                marks.setdefault(name, []).append(drawn)
        immigrants.append(_shifted(first, int(rows[0])))
        offspring.append(_shifted(later, int(rows[0])))
    paths = None if factors is None else Factors(*(path.cpu() for path in factors))
    return Realisation(
        joined(immigrants),
        joined(offspring),
        np.broadcast_to(ends[:, 0].cpu().numpy(), count),
        paths,
        {name: np.concatenate(parts) for name, parts in marks.items()},
    )


def _shifted(events: Events, by: int) -> Events:
    return Events(events.series + by, events.times) if by else events
