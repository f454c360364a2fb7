"""Which stream each coordinate belongs to. A model of one stream has just that one."""

import torch
from torch import Tensor

from torch_mbpp._core.terms import total_masses
from torch_mbpp.data import Batch
from torch_mbpp.fitting.task import Coordinate, Task
from torch_mbpp.processes import Coupled, Process

# At the central start, so much of a stream's offspring are its own.
_OWN_SHARE = 0.7


class Streams:
    """``batches`` has each stream's data, and ``pairs`` the sources and targets of each ratio of a matrix."""

    def __init__(self, task: Task, batch: Batch) -> None:
        self._model, self._slots = task.model, task.parameter_slots()
        self.batches = task.model.batches_of(batch) if isinstance(task.model, Coupled) else {"": batch}
        self.pairs: dict[str, list[tuple[str, str]]] = {}
        if isinstance(task.model, Coupled):
            names = {slot.local: name for name, slot in self._slots.items() if slot.owner is task.model.kernel}
            for pair, local in task.model.kernel.ratio_names.items():
                self.pairs.setdefault(names[local], []).append(pair)

    def holding(self, coordinate: Coordinate) -> list[str]:
        model, owner = self._model, self._slots[coordinate.name].owner
        if not isinstance(model, Coupled):
            return list(self.batches)
        return [name for name in self.batches if owner in model.stream(name).parametrised_parts()]

    def events(self, names: list[str]) -> Tensor:
        """How many each series has seen."""
        batches = (self.batches[name] for name in names)
        counted = (b.counts if b.weights is None else b.counts * (b.weights > 0) for b in batches)
        return torch.stack([counts.sum(1) for counts in counted]).sum(0)

    @torch.no_grad()
    def outside_events(self, model: Process, names: list[str]) -> Tensor:
        totals = []
        for name in names:
            batch = self.batches[name]
            stream = model.stream(name).on(batch) if isinstance(model, Coupled) else None
            is_timed = stream is not None and batch.events is not None
            terms = (
                stream.timed_terms(batch.grid) if stream and is_timed else (stream or model).source_terms(batch.grid)
            )
            totals.append(batch.grid.without_padding(total_masses(terms, batch.grid)).sum(1).expand(len(batch)))
        return torch.stack(totals).sum(0)

    def intervals(self) -> Tensor:
        """Each series' mean interval in its finest counted stream; without any, its shortest mean gap."""
        counted, widths = [batch for batch in self.batches.values() if batch.events is None], []
        for batch in counted or self.batches.values():
            pieces = batch.lengths if counted else batch.counts.sum(1)
            widths.append((batch.grid.end[:, 0] - batch.edges[:, 0]) / pieces.clamp_min(1))
        return torch.stack(widths).amin(0)

    def sees_times(self, coordinate: Coordinate) -> bool:
        """Whether event times bear on it, which resolve delays far shorter than any interval."""
        model, timed = self._model, {name for name, batch in self.batches.items() if batch.events is not None}
        if not isinstance(model, Coupled) or not coordinate.in_kernel:
            return len(timed) == len(self.batches)
        shapes = (model.kernel.shape(*pair) for pair in model.kernel.ratio_names if timed.issuperset(pair))
        return any(self._slots[coordinate.name].owner in shape.parametrised_parts() for shape in shapes)

    def shares(self, coordinates: list[Coordinate], draw: Tensor) -> Tensor:
        """A start for the ratios and the weights of coupled streams, at which those of each stream add up to 1."""
        found = torch.zeros_like(draw)
        for name in self.batches:
            sources = {k: a for k, c in enumerate(coordinates) for a, b in self.pairs.get(c.name, []) if b == name}
            weights = [k for k, c in enumerate(coordinates) if c.is_weight and name in self.holding(c)]
            ratios, others = list(sources), (1 - _OWN_SHARE) / max(len(sources) - 1, 1)
            low, high = coordinates[ratios[0]].declaration.domain.typical if ratios else (0, 0)
            offspring = low + (high - low) * draw[ratios[0] if ratios else 0]
            leaning = draw.new_tensor([_OWN_SHARE if source == name else others for source in sources.values()])
            for places, factor, total in ((ratios, leaning, offspring), (weights, 1, 1 - offspring)):
                parts = (draw[places] + 0.1) * factor
                found[places] = parts / parts.sum() * total
        return found
