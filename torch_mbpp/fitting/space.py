"""The coordinates that the fitter searches in, taken from the data so that units do not matter.

A positive parameter is searched by its logarithm. An exogenous amplitude is searched as the share of the series'
events that it supplies. A kernel's amplitude is searched as the number of direct offspring that an event has within
the series, which stays near 1 while the amplitude itself may cross many orders of magnitude. Among
coupled streams, which may differ a thousandfold, a ratio too is searched as the share of its target's events.
"""

import itertools
import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.tensors import constant
from torch_mbpp.data import Batch
from torch_mbpp.fitting.groups import problem_of
from torch_mbpp.fitting.streams import Streams
from torch_mbpp.fitting.task import Coordinate, Task, free_coordinates
from torch_mbpp.kernels import Kernel
from torch_mbpp.modulation import Modulation
from torch_mbpp.parameters import Amplitude

# Event times resolve delays far shorter than the mean gap between them.
_EVENT_RESOLUTION = 1e-5
# A weight that dwarfs every other term, far from overflow. Dividing by a power of two is exact.
_DOMINANT = 2.0**200


class SearchSpace:
    """Bounds, scales and starts ``(coordinates, problems)``.

    Args:
        task: Lined up with the batch, and given its drivers.
        batch: The series.
        members: Each problem's positions in the batch, padded with −1.
        coordinates: The task's free ones by default.

    Attributes:
        problem: The problem that each series belongs to.
        streams: The batch by stream.
        longest: Each problem's longest series.
        own_values: The task's parameters for each problem.
        cornered: The coordinates of a shape whose best fits often lie in the corners of its box. At whole lags a power
            law's corners are kernels in their own right, such as all mass at lag 1, or the same at every lag.
    """

    def __init__(self, task: Task, batch: Batch, members: Tensor, coordinates: list[Coordinate] | None = None) -> None:
        problem, ends = problem_of(members), batch.grid.end[:, 0].expand(len(batch))
        longest = members.gather(1, torch.where(members >= 0, ends[members], -1).argmax(1, keepdim=True))[:, 0]
        self.coordinates = coordinates or free_coordinates(task)
        self._kernel_amplitudes = [
            name
            for name, slot in task.parameter_slots().items()
            if isinstance(slot.owner, Kernel) and isinstance(slot.declaration.domain, Amplitude)
        ]
        self.kernel_count = sum(coordinate.in_kernel for coordinate in self.coordinates)
        self._task, self._batch, self.problem, self.longest = task, batch, problem, longest
        self.grid = batch.grid.take(longest)
        self.streams = Streams(task, batch)
        self.events = self.by_problem(self.streams.events(list(self.streams.batches)))
        # With nothing from outside, the model expects no event whatever its parameters.
        self.events = torch.where(self._outside_events() != 0, self.events, 0)

        self._length = self.grid.end[:, 0].expand(len(longest))
        self.interval = self.streams.intervals()[longest]
        self.own_values = {name: value.detach().expand(len(batch))[longest] for name, value in task.values().items()}

        self.scale = torch.stack([self._scale(coordinate) for coordinate in self.coordinates])
        self.low, self.high = torch.stack([self._box(k) for k in range(len(self.coordinates))], dim=1)
        strides = [coordinate.stride for coordinate in self.coordinates]
        self.stride = constant(strides, self.low)[:, None]
        self.is_weight = constant([c.is_weight for c in self.coordinates], self.low)[:, None] > 0
        self.is_mass = constant([c.is_mass for c in self.coordinates], self.low)[:, None] > 0
        shape = {k: c.declaration.domain for k, c in enumerate(self.coordinates) if c.in_kernel and c.is_logarithmic}
        is_wide = task.model.is_discrete and any(domain.discrete_search for domain in shape.values())
        self.cornered = list(shape) if is_wide and len(shape) == 2 else []
        self.scale_is_free = self._is_homogeneous()

    def natural(self, position: list[Tensor], task: Task, owner: Tensor) -> dict[str, Tensor]:
        """The parameters at ``position``, for a task lined up with the problems ``owner``."""
        values = {
            c.name: x.exp() if c.is_logarithmic else x * scale[owner]
            for c, x, scale in zip(self.coordinates, position, self.scale, strict=True)
        }
        masses = self._unit_masses(values, task, self.grid.take(owner))
        return values | {c.name: values[c.name] / masses[c.name] for c in self.coordinates if c.is_mass}

    def starts(self, count: int, seed: int, warm: bool) -> Tensor:
        """``(coordinates, problems, count)``: one central start, then a Latin hypercube that all problems share.

        With more than one, the corners of a ``cornered`` shape follow.
        """
        generator = np.random.default_rng(seed)
        strata = np.stack([generator.permutation(count - 1) for _ in self.coordinates])
        draws = (strata + generator.uniform(size=strata.shape)) / max(count - 1, 1)
        points = constant(np.concatenate([np.full((len(draws), 1), 0.5), draws], axis=1), self.low)
        starts = [self._start(draw) for draw in points.T]
        for sides in itertools.product((self.low, self.high), repeat=2) if self.cornered and count > 1 else ():
            corner = starts[0].clone()
            for k, side in zip(self.cornered, sides, strict=True):
                corner[k] = side[k]
            starts.append(corner)
        if warm:
            starts[0] = self.position_of(self.own_values)
        return torch.clamp(torch.stack(starts, dim=2), self.low[..., None], self.high[..., None])

    def position_of(self, values: dict[str, Tensor]) -> Tensor:
        """Where each problem's ``values`` lie."""
        position = torch.stack([self._encode(k, values[c.name]) for k, c in enumerate(self.coordinates)])
        masses = self._masses_at(position)
        return torch.stack(
            [x * masses[c.name] if c.is_mass else x for c, x in zip(self.coordinates, position, strict=True)]
        )

    def _start(self, draw: Tensor) -> Tensor:
        amplitudes = [k for k, c in enumerate(self.coordinates) if c.is_amplitude and c.in_kernel]
        weights = [k for k, c in enumerate(self.coordinates) if c.is_weight]
        position = torch.zeros_like(self.low)
        for k, coordinate in enumerate(self.coordinates):
            if not coordinate.is_weight:
                low, high = self._range(coordinate, coordinate.declaration.domain.typical, 1.0)
                low, high = (low.log(), high.log()) if coordinate.is_logarithmic else (low, high)
                if k not in amplitudes:
                    low, high = (torch.clamp(side, self.low[k], self.high[k]) for side in (low, high))
                position[k] = torch.lerp(low, high, draw[k]) / (len(amplitudes) if k in amplitudes else 1)
        if self.streams.pairs:
            is_share = constant([c.is_weight or c.is_ratio for c in self.coordinates], draw) > 0
            return torch.where(is_share[:, None], self.streams.shares(self.coordinates, draw)[:, None], position)
        if weights:
            outside = (1 - position[amplitudes].sum(0)) if amplitudes else 0.5
            shares = draw[weights] + 0.1
            position[weights] = (shares / shares.sum())[:, None] * outside

        if plain := [k for k in amplitudes if not self.coordinates[k].is_mass]:
            masses = self._masses_at(position)
            for k in plain:
                position[k] /= masses[self.coordinates[k].name]
        return position

    def _masses_at(self, position: Tensor) -> dict[str, Tensor]:
        shapes = {c.name: x.exp() if c.is_logarithmic else x for c, x in zip(self.coordinates, position, strict=True)}
        return self._unit_masses(shapes, self._task.take(self.longest), self.grid, every=True)

    def _unit_masses(self, values: dict[str, Tensor], task: Task, grid: Grid, every: bool = False) -> dict[str, Tensor]:
        """The kernel's mass per unit of each of its free amplitudes."""
        amplitudes = [c for c in self.coordinates if c.is_amplitude and c.in_kernel]
        masses = {}
        for coordinate in amplitudes:
            if coordinate.is_mass or (every and not self.streams.pairs):
                unit = {name: self.low.new_full((), float(name == coordinate.name)) for name in self._kernel_amplitudes}
                mass = task.at(values | unit).model.kernel_mass(grid)
                masses[coordinate.name] = mass[:, 0].clamp_min(1e-300)
        return masses

    def by_problem(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.longest)).index_add(0, self.problem, values)

    def _outside_events(self, **weights: float) -> Tensor:
        """Each problem's outside events, with the free weights at 1 unless named."""
        return self._supplied(list(self.streams.batches), weights)

    def _supplied(self, names: list[str], weights: dict[str, float]) -> Tensor:
        values = {c.name: self.events.new_full((), weights.get(c.name, 1.0)) for c in self.coordinates if c.is_weight}
        return self.by_problem(self.streams.outside_events(self._task.at(values).model, names))

    def _supplied_per_unit(self, names: list[str], weight: str) -> Tensor:
        """The outside events that one unit of a weight brings to the streams ``names``.

        No declaration can give this: it depends on the drivers, and on any factor that the weight's module is wrapped
        in. But s is linear in each weight, so any two values give its slope. They are taken far apart, or the
        difference would be lost in the rounding of another term whose driver comes in far larger units.
        """
        return (self._supplied(names, {weight: _DOMINANT}) - self._supplied(names, {weight: 0})) / _DOMINANT

    def _scale(self, coordinate: Coordinate) -> Tensor:
        """A parameter's value per unit of its coordinate. A weight of this size would supply all the events."""
        if coordinate.is_ratio:
            sides = zip(*self.streams.pairs[coordinate.name], strict=True)
            source, target = (self.by_problem(self.streams.events(list(side))) for side in sides)
            return torch.where(source > 0, target / source, 0)
        if isinstance(coordinate.owner, Modulation) and not coordinate.is_logarithmic:
            batch = self.streams.batches[self.streams.holding(coordinate)[0]]
            slot = self._task.on(batch).parameter_slots(coordinate.name)[coordinate.name]
            sizes = cast(Modulation, slot.owner).usual_size(slot.local, batch.grid, batch.counts)
            return self.events.scatter_reduce(0, self.problem, sizes.expand(len(batch)), "amin", include_self=False)
        if not coordinate.is_weight:
            return torch.ones_like(self.events)
        names = self.streams.holding(coordinate)
        supplied = self._supplied_per_unit(names, coordinate.name)
        events = self.by_problem(self.streams.events(names)) * (self.events > 0)
        return torch.where(supplied != 0, events / supplied.abs(), 0)

    def _is_homogeneous(self) -> bool:
        """Whether scaling the free weights together scales s, so that the best overall scale can be solved for."""
        weights = [c for c in self.coordinates if c.is_weight]
        if not weights or self.streams.pairs or any(c.is_bounded for c in weights):
            return False
        doubled = self._outside_events(**{c.name: 2.0 for c in weights})
        no_weights = self._outside_events(**{c.name: 0.0 for c in weights})
        return bool(
            torch.isclose(doubled, 2 * self._outside_events(), rtol=1e-9, atol=0).all() & (no_weights == 0).all()
        )

    def _range(self, coordinate: Coordinate, numbers: tuple[float, float], resolution: float) -> tuple[Tensor, Tensor]:
        power = coordinate.declaration.domain.time_power
        if power == 0 or not coordinate.is_logarithmic:
            return torch.full_like(self.events, numbers[0]), torch.full_like(self.events, numbers[1])
        short, long = (numbers[0] * resolution * self.interval) ** power, (numbers[1] * self._length) ** power
        return torch.minimum(short, long), torch.maximum(short, long)

    def _box(self, k: int) -> Tensor:
        coordinate = self.coordinates[k]
        declared, domain = coordinate.declaration, coordinate.declaration.domain
        search = domain.search
        if coordinate.in_kernel and self._task.model.is_discrete:
            search = domain.discrete_search or search
        low, high = self._range(coordinate, search, _EVENT_RESOLUTION if self.streams.sees_times(coordinate) else 1.0)
        if coordinate.is_amplitude and not coordinate.is_mass:
            high = torch.full_like(high, math.inf)
        elif coordinate.is_logarithmic and domain.time_power == 0:
            own = self.own_values[coordinate.name]
            low, high = torch.minimum(low, own), torch.maximum(high, own)
        # A user's bound replaces the default on its side, and pushes the other side away if it must.
        if declared.low is not None and (declared.low > 0 or not coordinate.is_logarithmic):
            low = torch.full_like(low, declared.low)
            high = torch.where(high > low, high, 1e3 * low)
        if declared.high is not None:
            high = torch.full_like(high, declared.high)
            low = torch.where(low < high, low, 1e-3 * high)
        return torch.stack([self._encode(k, low), self._encode(k, high)])

    def _encode(self, k: int, value: Tensor) -> Tensor:
        if self.coordinates[k].is_logarithmic:
            return value.log()
        # A weight whose driver is all zeros has no effect; it stays as low as it may.
        return torch.where(self.scale[k] > 0, value / self.scale[k], 0)
