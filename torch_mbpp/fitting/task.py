"""What is fitted: a model and its loss, and their free parameters."""

import math
from dataclasses import dataclass
from typing import Any

from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import Objective
from torch_mbpp.parameters import Amplitude, Parametrised, Positive
from torch_mbpp.parameters.declaration import Declaration


class Task(Parametrised):
    """A model and its loss, whose parameters are fitted together."""

    def __init__(self, model: Parametrised, loss: Objective) -> None:
        super().__init__()
        self.model: Any = model
        self.loss = loss
        self._anchor = model._anchor.clone()

    def _at_level(self, level: int | None) -> "Task":
        view = self._view()
        view._modules["model"] = view.model._at_level(level)
        return view


@dataclass(frozen=True)
class Coordinate:
    name: str
    declaration: Declaration
    owner: Parametrised

    @property
    def in_kernel(self) -> bool:
        return isinstance(self.owner, Kernel)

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
        return self.is_logarithmic or self.name in getattr(self.owner, "_logarithmic_amplitudes", ())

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
        return self.is_amplitude and self.in_kernel and not self.is_bounded


def free_coordinates(task: Task) -> list[Coordinate]:
    """The parameters that are not frozen, the kernel's first."""
    free = [
        Coordinate(name, owner._declarations[local], owner)
        for name, (owner, local) in task._slots().items()
        if owner._raw(local).requires_grad
    ]
    return sorted(free, key=lambda coordinate: not coordinate.in_kernel)
