"""Coupled streams as one system for the filter.

A counted stream's events are unseen, and feed back. A stream of event times is a known input instead, and its tally is
its compensator, of which the number of its events is a Poisson report. So its events tell of the counted streams too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.fused.limits import FLOOR
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Smooth, Source, Steps, Waves
from torch_mbpp._core.terms import Term
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.kernels import KernelMatrix
from torch_mbpp.kernels.state_space import StateSpace, side_by_side, state_space
from torch_mbpp.observations.reporting import Reading
from torch_mbpp.processes.base import events_of
from torch_mbpp.processes.coupled.cells import Cells
from torch_mbpp.processes.coupled.stream import Stream
from torch_mbpp.processes.coupled.timed import Timed
from torch_mbpp.processes.filter.system import Given, System, inputs_of
from torch_mbpp.processes.filter.transfer import Transfer, by_interval, effects_of, effects_of_smooth, transfers

#: Each counted stream's extra variance per unit of its mean; or ``None``, for Poisson counts about the mean.
Dispersions = Mapping[str, Tensor | float] | None
# For the mean to be exact, a smooth outside rate gets at least so many steps.
_SMOOTH_STEPS = 512


@dataclass(frozen=True)
class Layout:
    """Streams that hold their drivers, with their data. ``timed`` are those of event times."""

    kernel: KernelMatrix
    streams: dict[str, Stream]
    batches: dict[str, Batch]
    cells: Cells
    timed: dict[str, Timed]

    @classmethod
    def of(
        cls, kernel: KernelMatrix, streams: Mapping[str, Stream], batches: Mapping[str, Batch], is_exact: bool
    ) -> "Layout":
        """Event times come first: a count is predicted given those of its own interval, and never the reverse."""
        order = sorted(streams, key=lambda name: batches[name].events is None)
        own = {name: streams[name].on(batches[name]) for name in order}
        for name in (name for name in order if batches[name].events is not None and batches[name].grid.size > 1):
            raise InputError(f"The event times of {name!r} are unknown beyond their window. Count them to go on.")
        cells = _exact_cells(own, batches) if is_exact else Cells.of(batches)
        parents = {
            name: own[name].parents(events_of(batches[name])) for name in order if batches[name].events is not None
        }
        timed = {name: Timed(kernel, name, own[name], batches[name], parents, cells.grid) for name in parents}
        return cls(kernel, own, {name: batches[name] for name in order}, cells, timed)


def _exact_cells(streams: Mapping[str, Stream], batches: Mapping[str, Batch]) -> Cells:
    """Steps within which no outside rate jumps, and none bends much."""
    sources = [term.source for name, batch in batches.items() for term in streams[name].source_terms(batch.grid)]
    cuts = [one.times for one in sources if isinstance(one, Impulses) and not one.at_origin]
    cuts += [one.edges for one in sources if isinstance(one, Steps)]
    size, is_smooth = max(b.grid.size for b in batches.values()), any(isinstance(x, Waves | Smooth) for x in sources)
    return Cells.of(batches, [times.detach() for times in cuts], max(2, _SMOOTH_STEPS // size) if is_smooth else 1)


def system_of(layout: Layout, dispersions: Dispersions, eps: float, in_turn: bool) -> System:
    cells, names = layout.cells, list(layout.streams)
    widths, goes_on, kind = cells.kinds(names)
    moves = transfers(*generator_and_entries(layout.kernel, names, list(layout.timed)), widths)
    count, reached = len(names), moves[0].effect.shape[-1]
    tally, rest = reached - count, 0 if goes_on is None else count
    unit = torch.eye(reached + rest, dtype=widths.dtype, device=widths.device)
    transition = pad(moves[0].carry, (0, count + rest, 0, rest))
    if goes_on is not None:
        # A second register holds what the interval's earlier steps counted.
        transition = transition + unit[:, reached:] @ (goes_on[..., None] * (unit[tally:reached] + unit[reached:]))

    inputs, numbers, weights, effects = [], [], [], []
    for name, move in zip(names, moves, strict=True):
        if name in layout.timed:
            effects.append(unit[reached + move.tally, :reached].expand_as(move.effect))
            added, given, weight = _of_times(layout, name, move, kind, unit[:reached, :reached])
        else:
            effects.append(move.effect)
            added, given, weight = _of_counts(layout, name, move, kind, dispersions)
        inputs.append(torch.stack(torch.broadcast_tensors(*added), dim=2))
        numbers.append(given)
        weights.append(weight)

    def interleaved(parts: list[Tensor | float], rows: int = len(cells.lengths)) -> Tensor:
        tensors = (torch.as_tensor(part, dtype=unit.dtype, device=unit.device) for part in parts)
        return torch.stack([part.expand(rows, cells.grid.size) for part in tensors], dim=2).flatten(1)

    shares = interleaved(list(weights), max(map(len, weights)))[..., None]
    if goes_on is not None:
        earlier = shares * by_interval(goes_on, kind).expand(-1, cells.grid.size, -1).flatten(1)[..., None]
        shares = torch.cat([shares.expand_as(earlier), earlier], dim=2)
    return System(
        transition,
        unit.new_zeros(1, 1, len(unit)),
        pad(torch.stack(effects, dim=2), (0, rest)),
        pad(torch.stack([move.timing for move in moves], dim=2), (0, rest, 0, rest)),
        kind,
        sum(inputs[1:], inputs[0]),
        Given(*(interleaved(list(parts)) for parts in zip(*numbers, strict=True))),
        shares,
        unit.new_zeros(1, len(unit)),
        cells.lengths,
        tally,
        -1,
        -1,
        eps,
        0.0 if dispersions is None else FLOOR,
        in_turn,
    )


def generator_and_entries(kernel: KernelMatrix, names: list[str], timed: list[str]) -> tuple[Tensor, Tensor]:
    """How the states and tallies change, and what each stream's event adds. Each source has a block for each shape."""
    shapes = {pair: kernel.shape(*pair) for pair in kernel.ratio_names}
    forms = {shape: _of_unit_mass(state_space(shape), shape.as_curve().mass()) for shape in set(shapes.values())}
    blocks = list(dict.fromkeys((source, shape) for (source, _), shape in shapes.items()))
    whole, zero = side_by_side([forms[shape] for _, shape in blocks]), kernel.ratio(*next(iter(shapes))).new_zeros(1)
    owners = [block for block in blocks for _ in range(forms[block[1]].entry.shape[1])]
    # What event times do to each other is exact, and needs no states.
    ratios = [
        kernel.ratio(source, target).reshape(-1)
        if shapes.get((source, target)) is shape and not (source in timed and target in timed)
        else zero
        for target in names
        for source, shape in owners
    ]
    readout = torch.stack(torch.broadcast_tensors(*ratios), 1).unflatten(1, (len(names), -1)) * whole.readout[:, None]
    entries = whole.entry[:, None] * zero.new_tensor([[source == name for source, _ in owners] for name in names])
    feeds_back = zero.new_tensor([[name not in timed] for name in names])
    states = whole.dynamics + (entries * feeds_back).mT @ readout
    return pad(torch.cat([states, readout], dim=1), (0, len(names))), pad(entries, (0, len(names)))


def _of_unit_mass(form: StateSpace, mass: Tensor) -> StateSpace:
    return replace(form, readout=form.readout / mass)


_Parts = tuple[tuple[Tensor, Tensor], tuple[Tensor | float, ...], Tensor]


def _of_counts(layout: Layout, name: str, move: Transfer, kind: Tensor, dispersions: Dispersions) -> _Parts:
    """What it adds to the state, the numbers of :class:`Given`, and its report's share of its events."""
    cells, stream, batch = layout.cells, layout.streams[name], layout.batches[name]
    grid, terms = batch.grid, stream.source_terms(batch.grid)
    counts, seen = (pad(part, (grid.lead, 0)) for part in (batch.counts, batch.effective_weights > 0))
    reading = Reading.exact(counts)
    reading = reading if stream.reporting is None else stream.reporting.read(reading, batch)
    if reading.weights.shape[2] > 1:
        raise InputError(f"The reports of {name!r} draw on earlier intervals, which coupled streams cannot follow.")
    linear, square, event_square = (
        cells.spread(name, x) for x in (reading.linear, reading.square, reading.event_square)
    )
    log_ratio = 0.0 if stream.branching is None else cells.spread(name, stream.branching.log_factor(grid))
    if dispersions is None:
        noise: tuple[Tensor | float, ...] = 0.0, 0.0, linear + 1, square + event_square
    else:
        extra = dispersions.get(name, 0.0)
        extra = extra.reshape(-1, 1) if isinstance(extra, Tensor) else extra
        noise = 1 + extra, event_square / cells.share(name, grid), linear, square
    if not cells.is_shared:
        counts, seen = cells.spread(name, counts), cells.spread(name, seen) & cells.closes(name)
        terms = [_by_step(term, cells, name, batch) for term in terms]
    background, known, outside, untimed = inputs_of(terms, move, cells.grid, kind, False, _effects)
    numbers = counts, seen, outside, untimed, log_ratio, *noise, 0.0
    return (background, known), numbers, cells.spread(name, reading.weights[..., 0])


def _effects(source: Source, move: Transfer, grid: Grid, kind: Tensor) -> Tensor:
    if isinstance(source, Waves) or (isinstance(source, Smooth) and not source.breaks):
        return effects_of_smooth(source, move, grid, kind)
    return effects_of(source, move, grid, kind)


def _by_step(term: Term, cells: Cells, name: str, batch: Batch) -> Term:
    if not isinstance(term.source, Counts):
        return term
    return replace(term, source=Counts(cells.spread(name, term.source.counts) * cells.share(name, batch.grid)))


def _of_times(layout: Layout, name: str, move: Transfer, kind: Tensor, unit: Tensor) -> _Parts:
    timed, grid = layout.timed[name], layout.cells.grid
    first = len(unit) - len(layout.streams)
    # An intensity must not foresee what the step's own events will set off.
    unforeseen = 1 - unit[first : first + len(layout.timed)].sum(0)
    known = effects_of(timed.parents[name], move, grid, kind) * unforeseen
    numbers = timed.counts, 1.0, timed.direct_masses, 0.0, timed.log_ratio, 0.0, 0.0, 1.0, 0.0, 0.0
    return (timed.direct_masses[..., None] * unit[move.tally], known), numbers, unit.new_ones(1, 1)
