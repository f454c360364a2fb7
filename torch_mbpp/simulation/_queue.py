"""One very long sequence by a compiled loop. It needs no sort, which takes a third of the time of clusters."""

import math

import numpy as np
import torch

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses
from torch_mbpp._core.terms import total_masses
from torch_mbpp.processes import Hawkes, Process
from torch_mbpp.simulation._draws import Draws, Events
from torch_mbpp.simulation.realisation import Realisation

#: The expected number of events from which the loop is used.
LEAST_EVENTS = 500_000
_MOST_CHILDREN = 24


def sample_by_queue(model: Process, window: Grid, draws: Draws) -> Realisation | None:
    """For one series without factors. ``None`` unless it is a long, stationary, exponential Hawkes process."""
    if not isinstance(model, Hawkes) or model.marks or not model.kernel.is_exponential:
        return None
    terms = [t for t in model.source_terms(window) if not isinstance(t.source, Impulses) or t.weight.any()]
    if not terms or any(term.is_formula or not isinstance(term.source, Counts) for term in terms):
        return None
    jump, decay = map(float, model.kernel.as_curve().exponentials())
    end, outside, ratio = float(window.end), float(total_masses(terms, window)), jump / decay
    # Past ten times the time in which it settles, the process has nearly its stationary mean.
    if (decay - jump) * end < 10 or (expected := outside / (1 - ratio)) < LEAST_EVENTS:
        return None
    from torch_mbpp._core.fused.queue import draw

    draws.require(expected / 2)
    chances = [math.exp(-ratio) * ratio**count / math.factorial(count) for count in range(_MOST_CHILDREN)]
    at_most, start = np.append(np.cumsum(chances), 1), draws.generator.bit_generator.state
    room = int(1.02 * expected)
    while True:
        out = np.empty((3, room))
        events, offspring = draw(draws.generator, outside / end, decay, at_most, end, out)
        draws.require(events)
        if events < room:
            break
        # The same events again, with room for the rest.
        draws.generator.bit_generator.state, room = start, 2 * room
    parts = (Events(np.zeros(len(own), np.int64), own) for own in (out[1, : events - offspring], out[2, :offspring]))
    sample = Realisation(next(parts), next(parts), np.array([end]))
    sample.times = [torch.from_numpy(out[0, :events])]
    return sample
