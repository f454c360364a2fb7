"""A factor that follows columns of the data."""

import math
import re
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.modulation.base import Modulation
from torch_mbpp.modulation.column import Column, known_values
from torch_mbpp.parameters import Bounds, Real


class Covariates(Modulation):
    """exp(Σ weight·(value − centre)), over columns of any sign and scale. A weight is per unit of its column.

    Args:
        names: Among the panel's ``covariates``. The weight of ``"rain"`` is the parameter ``effect_rain``.
        weights: One for each name; 0 by default.
        centres: The values at which the factor is 1, and so at which the model's other parameters hold. By default
            they are 0, until a fit takes the column's mean for each weight that is not frozen.
        prefix: Of the parameters' names.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> import torch_mbpp as mb
        >>> model = mb.MBPP(mb.ExponentialKernel(kappa=0.0), mb.Constant(2.0), background=Covariates(["rain"], [0.5]))
        >>> model([0, 1, 2], drivers={"rain": [0, -2]}).round(decimals=3).tolist()
        [2.0, 0.736]
    """

    def __init__(
        self,
        names: Sequence[str],
        weights: Sequence[Any] | None = None,
        centres: Sequence[float] | None = None,
        *,
        prefix: str = "effect",
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        self.names, self.prefix = [names] if isinstance(names, str) else list(names), prefix
        if not self.names or not all(isinstance(name, str) for name in self.names):
            raise InputError(f"names must list at least one covariate, not {names!r}.")
        self._weight_names = [re.sub(r"\W", "_", f"{prefix}_{name}") for name in self.names]
        if len(set(self._weight_names)) < len(self.names):
            raise InputError(f"The covariates {self.names} must differ by more than punctuation. Rename one.")
        self.centres = None if centres is None else [float(centre) for centre in centres]
        weights = [0.0] * len(self.names) if weights is None else weights
        for label, numbers in (("weights", weights), ("centres", self.centres)):
            if numbers is not None and len(numbers) != len(self.names):
                raise InputError(f"{label} has {len(numbers)} values for {len(self.names)} covariates. Give one each.")
        if not all(map(math.isfinite, self.centres or ())):
            raise InputError(f"centres must be finite, but got {centres!r}.")
        for index, (name, weight) in enumerate(zip(self.names, weights, strict=True)):
            self.declare(self._weight_names[index], Real(typical=(-0.5, 0.5)), weight)
            self.add_module(f"column_{index}", Column(name))
        self._constrain(frozen, bounds)

    def log_factor(self, grid: Grid) -> Tensor:
        parts = (weight * self._centred(index, grid) for index, weight in enumerate(self._columns().values()))
        return cast(Tensor, sum(parts))

    def prepare(self, panel: Panel) -> None:
        known = [known_values(panel, name) for name in self.names]
        if self.centres is None:
            slots = self.parameter_slots().values()
            self.centres = [float(x.mean()) if slot.is_free else 0.0 for x, slot in zip(known, slots, strict=True)]

    def usual_size(self, name: str, grid: Grid, counts: Tensor) -> Tensor:
        cells = self.cells(grid) if grid.size == 1 else grid
        farthest = self._centred(self._weight_names.index(name), cells).abs().amax(1)
        return torch.where(farthest > 0, 1 / farthest, 1)

    def _centred(self, index: int, grid: Grid) -> Tensor:
        column: Column = getattr(self, f"column_{index}")
        return grid.without_padding(column.on_grid(grid) - (self.centres[index] if self.centres else 0.0))
