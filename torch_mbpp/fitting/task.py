"""What is fitted: a model and its loss, and their free parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel, KernelMatrix
from torch_mbpp.losses import Objective
from torch_mbpp.parameters import Amplitude, Parametrised, Positive
from torch_mbpp.parameters.declaration import Declaration
from torch_mbpp.processes import Process


class Task(Parametrised):
    """A model and its loss, whose parameters are fitted together. Its views check nothing."""

    def __init__(self, model: Process, loss: Objective) -> None:
        super().__init__()
        self.model, self.loss = model, loss
        self._follow(model)

    def take(self, rows: Tensor) -> "Task":
        return self._view(rows)

    def at(self, values: Mapping[str, Tensor]) -> "Task":
        return self._view(values=values)

    def on(self, batch: Batch) -> "Task":
        return self._view(drivers=batch.inputs)

    def at_level(self, level: int | None) -> "Task":
        view = self._view()
        view.model = view.model.at_level(level)
        return view


@dataclass(frozen=True)
class Coordinate:
    name: str
    declaration: Declaration
    owner: Parametrised
    #: Whether a kernel's amplitude may be searched by its mass.
    by_mass: bool = True

    @property
    def in_kernel(self) -> bool:
        return isinstance(self.owner, Kernel | KernelMatrix)

    @property
    def is_ratio(self) -> bool:
        """Whether it is an entry of a matrix of branching ratios."""
        return isinstance(self.owner, KernelMatrix)

    @property
    def in_loss(self) -> bool:
        return isinstance(self.owner, Objective)

    @property
    def is_amplitude(self) -> bool:
        return isinstance(self.declaration.domain, Amplitude)

    @property
    def is_weight(self) -> bool:
        return self.is_amplitude and isinstance(self.owner, Exogenous)

    @property
    def is_logarithmic(self) -> bool:
        return isinstance(self.declaration.domain, Positive)

    @property
    def spans_magnitudes(self) -> bool:
        return self.is_logarithmic or getattr(self.declaration.domain, "spans_magnitudes", False)

    @property
    def stride(self) -> float:
        """The longest step. Where the loss is flat in a coordinate, Newton's would be arbitrarily long."""
        low, high = self.declaration.domain.typical
        return math.inf if self.is_amplitude else 2.0 if self.is_logarithmic else (high - low) / 2

    @property
    def is_bounded(self) -> bool:
        return bool(self.declaration.low) or self.declaration.high is not None

    @property
    def is_mass(self) -> bool:
        """A user's bounds are on the amplitude itself, and would not be a box in its mass."""
        return self.is_amplitude and self.in_kernel and self.by_mass and not (self.is_bounded or self.is_ratio)


def free_coordinates(task: Parametrised) -> list[Coordinate]:
    """The parameters that are not frozen, the kernel's first."""
    slots = task.parameter_slots()
    # In a kernel matrix the ratios are the masses already.
    by_mass = not any(isinstance(slot.owner, KernelMatrix) for slot in slots.values())
    free = [Coordinate(name, slot.declaration, slot.owner, by_mass) for name, slot in slots.items() if slot.is_free]
    return sorted(free, key=lambda coordinate: not coordinate.in_kernel)
