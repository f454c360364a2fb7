"""The compiled expansion for coupled streams of event times, with exponential kernels and steady backgrounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.fused import array
from torch_mbpp._core.sources import Counts, Impulses
from torch_mbpp.compensators.base import chain_rule
from torch_mbpp.data import Batch
from torch_mbpp.fitting.task import Task
from torch_mbpp.kernels import Kernel
from torch_mbpp.kernels.matrix import Pair
from torch_mbpp.losses.objective import Expansion
from torch_mbpp.losses.stream_events import firm_expansion
from torch_mbpp.processes import Coupled
from torch_mbpp.processes.base import events_of

#: One of the exponentials of a shape, which is known by the first pair that has it.
_Decay = tuple[Pair, int]


@dataclass(frozen=True)
class _Pass:
    """Targets whose kernels have the same shapes, and so can share their states."""

    #: ``(targets, features)``: where each is among the quantities.
    places: np.ndarray
    source_of: np.ndarray
    decay_of: np.ndarray
    target_of: np.ndarray


class StreamsExpander:
    """Merges each series' events once. The quantities are 0, the streams' rates, the decays and the jumps."""

    def __init__(self, model: Coupled, batch: Batch) -> None:
        self._grid, names, matrix = batch.grid, model.stream_names, model.kernel
        self._events = _merged([events_of(own) for own in model.batches_of(batch).values()])
        self._ends = array(batch.grid.end[:, 0].expand(len(batch)))
        firsts: dict[Kernel, Pair] = {}
        self._decays_of: dict[Pair, list[_Decay]] = {}
        for pair in matrix.ratio_names:
            shape = matrix.shape(*pair)
            count = shape.as_curve().exponentials()[1].shape[1]
            self._decays_of[pair] = [(firsts.setdefault(shape, pair), part) for part in range(count)]
        self._shapes = list(firsts.values())
        decays = [decay for pair in self._shapes for decay in self._decays_of[pair]]
        jumps = [(*pair, decay) for pair, own in self._decays_of.items() for decay in own]
        self._places: dict[object, int] = {key: place for place, key in enumerate([None, *names, *decays, *jumps])}
        alike: dict[frozenset[_Decay], list[str]] = {}
        for name in names:
            alike.setdefault(frozenset(decay for _, target, decay in jumps if target == name), []).append(name)
        self._passes = [self._pass(names, targets, jumps) for targets in alike.values()]

    @staticmethod
    def applies(model: Coupled, batch: Batch) -> bool:
        shapes = [model.kernel.shape(*pair) for pair in model.kernel.ratio_names]
        streams = [model.stream(name) for name in model.stream_names]
        if any(own.drivers or own.events is None for own in model.batches_of(batch).values()):
            return False
        if any(part is not None for one in streams for part in (one.branching, one.background, one.marks)):
            return False
        # The loss has already made sure that any impulse has no weight.
        terms = [term for stream in streams for term in stream.source_terms(batch.grid)]
        is_steady = all(isinstance(term.source, Counts | Impulses) and not term.is_formula for term in terms)
        return is_steady and all(shape.is_exponential or shape.is_exponential_sum for shape in shapes)

    def __call__(self, task: Task, leaves: Sequence[Tensor], series: Tensor) -> Expansion:
        from torch_mbpp._core.fused.streams import expand

        quantities = self._quantities(cast(Coupled, task.model), series)
        numbers, chain = array(torch.stack(quantities, dim=1)), chain_rule(quantities, leaves).permute(2, 0, 1)
        rows, size = len(series), len(leaves)
        value, gradient, curvature = (
            chain.new_zeros(rows),
            chain.new_zeros(rows, size),
            chain.new_zeros(rows, size, size),
        )
        for one in self._passes:
            found, states = [], len(one.source_of)
            for own, row in zip(numbers[:, one.places], series.tolist(), strict=True):
                parts = map(np.ascontiguousarray, (own[:, 0], own[:, 1 : 1 + states], own[0, 1 + states :]))
                found.append(
                    expand(*parts, one.source_of, one.decay_of, one.target_of, *self._events[row], self._ends[row])
                )
            losses, slopes, fishers = (torch.from_numpy(np.stack(part)) for part in zip(*found, strict=True))
            local = chain[:, one.places]
            value += losses
            gradient += (slopes[..., None] * local).sum(dim=(1, 2))
            curvature += local.flatten(1, 2).mT @ (fishers @ local).flatten(1, 2)
        return firm_expansion(value, gradient.T.contiguous(), curvature.permute(1, 2, 0).contiguous())

    def _quantities(self, model: Coupled, series: Tensor) -> list[Tensor]:
        grid, matrix = self._grid.take(series), model.kernel
        zero = torch.zeros_like(grid.end)
        rates = [
            sum((t.weight * t.source.counts for t in terms if isinstance(t.source, Counts)), zero) / grid.end
            for terms in (model.stream(name).source_terms(grid) for name in model.stream_names)
        ]
        units, decays = {}, []
        for pair in self._shapes:
            curve = matrix.shape(*pair).as_curve()
            jumps, own = curve.exponentials()
            units[pair] = (jumps / curve.mass()).split(1, dim=1)
            decays += own.split(1, dim=1)
        sizes = [
            matrix.ratio(*pair).reshape(-1, 1) * units[first][part]
            for pair, own in self._decays_of.items()
            for first, part in own
        ]
        return [quantity[:, 0].expand(len(series)) for quantity in (zero, *rates, *decays, *sizes)]

    def _pass(self, names: list[str], targets: list[str], jumps: list[tuple[str, str, _Decay]]) -> _Pass:
        states = list(dict.fromkeys((source, decay) for source, target, decay in jumps if target in targets))
        states.sort(key=lambda state: names.index(state[0]))
        decays = list(dict.fromkeys(decay for _, decay in states))
        features = [[name, *((source, name, decay) for source, decay in states), *decays] for name in targets]
        return _Pass(
            np.array([[self._places.get(key, 0) for key in own] for own in features]),
            np.array([names.index(source) for source, _ in states], dtype=np.int64),
            np.array([decays.index(decay) for _, decay in states], dtype=np.int64),
            np.array([targets.index(name) if name in targets else -1 for name in names]),
        )


def _merged(streams: list[Impulses]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each series, the times of all its events in order, and the stream of each."""
    padded = [(array(events.times), array(events.sizes.sum(1).long())) for events in streams]
    merged = []
    for row in range(len(streams[0].times)):
        times = np.concatenate([own[row, : counts[row]] for own, counts in padded])
        order = times.argsort(kind="stable")
        merged.append((times[order], np.repeat(np.arange(len(padded)), [counts[row] for _, counts in padded])[order]))
    return merged
