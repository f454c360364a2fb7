"""What one interval does to a kernel's states, with every generation of offspring inside it.

Vectors hold the states at the interval's end and then its count of events, for each stream.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.exponentials import phi, phi1
from torch_mbpp._core.sources import Counts, Impulses, Smooth, Source, Waves, locate, pick
from torch_mbpp._core.tensors import constant
from torch_mbpp.kernels.state_space import StateSpace

# An interval is halved until a short series is exact, even for a kernel ten thousand times shorter than it.
_HALVINGS = 20
_NODE_HALVINGS = 4
_PARTS = 2**_NODE_HALVINGS


@dataclass(frozen=True)
class Transfer:
    """For each series and each distinct width, ``(1 or series, widths, ...)``.

    Attributes:
        carry: The vector, from the states at the start.
        effect: What one event at a uniform time adds, itself included.
        timing: The covariance of that over the event's time.
        nodes: What it adds at each of ``_PARTS + 1`` even times, from the start to the end.
        tally: The place of the event's own count, from the end.
    """

    carry: Tensor
    effect: Tensor
    timing: Tensor
    nodes: Tensor
    tally: int = -1


def over_intervals(form: StateSpace, widths: Tensor) -> Transfer:
    if form.entry.shape[1] == 1:
        return _of_one_state(form, widths)
    feedback = pad(form.entry, (0, 1), value=1.0)[:, :, None] * pad(form.readout, (0, 1))[:, None]
    return transfers(pad(form.dynamics, (0, 1, 0, 1)) + feedback, pad(form.entry, (0, 1))[:, None], widths)[0]


def _of_one_state(form: StateSpace, widths: Tensor) -> Transfer:
    """In closed form. A time s after an event, the vector has moved in proportion to (exp(growth·s) − 1)/growth."""
    jump = form.entry * form.readout
    growth = form.dynamics[:, 0] + jump
    z, first = growth * widths, pad(form.entry, (0, 1), value=1.0)[:, None]
    slopes = torch.stack(torch.broadcast_tensors(form.entry * growth, jump), dim=-1) * widths[..., None]
    (p1, _), (p2, _), (p3, double3) = phi(torch.stack([z, 2 * z]), 3)
    part = z[..., None] / _PARTS
    moves = pad((part * constant(np.arange(_PARTS), z)).exp().cumsum(-1), (1, 0)).flip(-1) * (phi1(part) / _PARTS)
    carry = torch.stack([z.exp(), form.readout * widths * p1], dim=-1)[..., None]
    timing = (4 * double3 - 2 * p3 - p2**2)[..., None, None] * slopes[..., None] * slopes[..., None, :]
    nodes = (first[..., None] + slopes[..., None] * moves[:, :, None]).mT
    return Transfer(carry, first + slopes * p2[..., None], timing, nodes)


def transfers(generator: Tensor, entries: Tensor, widths: Tensor) -> list[Transfer]:
    """For each stream, from the vector's rate of change and what an event adds to the states, ``(series, streams, ·)``.

    By doubling: an event lies in one half or the other, and the first half's effect runs on through the second.
    """
    streams, entry = entries.shape[1], entries[:, None, :, :, None]
    rate = generator[:, None, None] * (widths / 2**_HALVINGS)[..., None, None, None]
    # exp − 1 is carried instead of exp, whose 1 would swamp it.
    change = rate + rate @ rate @ (rate / 6) + rate @ rate / 2
    slope = rate @ entry
    effect, timing = entry + slope / 2 + rate @ slope / 6, slope * slope.mT / 12
    nodes = entry.expand_as(effect)
    for left in range(_HALVINGS, 0, -1):
        if left <= _NODE_HALVINGS:
            nodes = torch.cat([nodes + change @ nodes, nodes], dim=-1)
        gap, spread = change @ effect / 2, change @ timing
        timing = timing + (spread + spread.mT + spread @ change.mT) / 2 + gap * gap.mT
        effect, change = effect + gap, 2 * change + change @ change
    identity = torch.eye(change.shape[-1], dtype=change.dtype, device=change.device)
    nodes = torch.cat([entry + change @ entry, nodes], dim=-1).mT
    carry = (identity + change[:, :, 0])[..., :-streams]
    return [
        Transfer(carry, effect[:, :, d, :, 0] + identity[d], timing[:, :, d], nodes[:, :, d] + identity[d], d)
        for d in range(-streams, 0)
    ]


def over_lags(weights: Tensor) -> Transfer:
    """A shift register of the latest counts, for ``weights`` ``(1 or series, lags)`` from lag 1."""
    identity = torch.eye(weights.shape[1] + 1, dtype=weights.dtype, device=weights.device)
    effect, shift = identity[0] + identity[-1], pad(identity[:-2, :-1], (0, 0, 1, 1))
    carry = shift + effect[:, None] * weights[:, None, None]
    return Transfer(carry, effect[None, None], 0 * identity[None, None], effect.expand(1, 1, _PARTS + 1, -1))


def by_interval(values: Tensor, kind: Tensor) -> Tensor:
    """From a value for each distinct width to one for each of ``kind`` ``(1 or series, any)``, or one for all."""
    if values.shape[1] == 1:
        return values
    return values[torch.arange(len(values), device=kind.device)[:, None], kind]


def effects_of(source: Source, transfer: Transfer, grid: Grid, kind: Tensor) -> Tensor:
    """What a source's events add in each interval, ``(1 or series, intervals, states + 1)``."""
    if isinstance(source, Impulses):
        return _of_impulses(source, transfer, grid, kind)
    masses = source.masses(grid)
    evenly = masses[..., None] * by_interval(transfer.effect, kind)
    if isinstance(source, Counts):
        return evenly
    uneven = source.masses(grid.split(_PARTS // 2)).unflatten(1, (grid.size, -1))
    uneven = uneven - uneven.mean(2, keepdim=True)
    return evenly + (uneven[..., None, :] @ by_interval(transfer.nodes[:, :, 1::2], kind))[..., 0, :]


def effects_of_smooth(source: Waves | Smooth, transfer: Transfer, grid: Grid, kind: Tensor) -> Tensor:
    """The same by Romberg's rule on the nodes, for a rate without jumps."""
    masses, widths = source.masses(grid)[..., None], grid.widths[..., None]
    times = grid.edges[:, :-1, None] + widths * constant(np.linspace(0, 1, _PARTS + 1), masses)
    uneven = source.rate(times.flatten(1)).unflatten(1, (grid.size, -1)) * widths - masses
    uneven = (uneven * constant(_romberg_weights(), masses))[..., None, :]
    return masses * by_interval(transfer.effect, kind) + (uneven @ by_interval(transfer.nodes, kind))[..., 0, :]


def _romberg_weights() -> np.ndarray:
    places = np.arange(_PARTS + 1)
    ends = np.where(places % _PARTS, 1.0, 0.5)
    rules = np.stack([ends * (places % (_PARTS >> k) == 0) / 2**k for k in range(_NODE_HALVINGS + 1)])
    for order in range(1, _NODE_HALVINGS + 1):
        rules = rules[1:] + (rules[1:] - rules[:-1]) / (4**order - 1)
    return rules[0]


def _of_impulses(source: Impulses, transfer: Transfer, grid: Grid, kind: Tensor) -> Tensor:
    """Each takes the effect at its own time, between two nodes."""
    times = source.times
    index = torch.where(times > 0, locate(grid.edges, times), locate(grid.edges, times, right=True))
    sizes, index = source.sizes * (index < grid.size), index.clamp_max(grid.size - 1)
    start, end = pick(grid.edges, index), pick(grid.edges, index + 1)
    position = ((times - start) / torch.where(end > start, end - start, 1)).clamp(0, 1) * _PARTS
    below = position.detach().long().clamp_max(_PARTS - 1)
    node = pick(kind, index) * (_PARTS + 1) * (transfer.nodes.shape[1] > 1) + below
    before, after = (by_interval(transfer.nodes.flatten(1, 2), node + step) for step in (0, 1))
    effects = torch.lerp(before, after, (position - below)[..., None]) * sizes[..., None]
    total = effects.new_zeros(len(effects), grid.size, effects.shape[2])
    return total.scatter_add(1, index[..., None].expand_as(effects), effects)
