"""Which free parameters tie the series together, and the scale that each is searched and pooled on."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mbpp.errors import InputError, warn
from torch_mbpp.fitting.task import Coordinate, Task, free_coordinates
from torch_mbpp.kernels import Kernel
from torch_mbpp.parameters.declaration import Sharing


@dataclass(frozen=True)
class Links:
    """A parameter is *shared*, *pooled* or a series' *own*. The first two kinds are *common*: each has a centre.

    Attributes:
        coordinates: The free parameters, with the sharing that takes effect and their priors' supports as bounds.
        mean_only: Whether the loss sees only the mean, and so is no likelihood of a Hawkes process.
        one_kernel: Whether all series have the same kernel.
    """

    coordinates: list[Coordinate]
    mean_only: bool
    one_kernel: bool
    device: torch.device

    @classmethod
    def of(cls, task: Task, problems: int, joint: bool = False) -> "Links":
        """``joint`` shares everything. So are scalars shared, if other free parameters have a row per problem."""
        free, values = free_coordinates(task), task.values()
        mixed = any(values[c.name].numel() > 1 for c in free)

        def sharing(c: Coordinate) -> Sharing | None:
            if joint or problems == 1:
                return "shared" if joint else None
            return c.declaration.sharing or ("shared" if mixed and values[c.name].numel() == 1 else None)

        kinds = {c.name: sharing(c) for c in free}
        kernel = [name for name, slot in task.parameter_slots().items() if isinstance(slot.owner, Kernel)]
        one_kernel = all(kinds[name] == "shared" if name in kinds else values[name].numel() == 1 for name in kernel)
        coordinates = [_linked(c, kinds[c.name], one_kernel) for c in free]
        return cls(coordinates, task.loss.traits(task.model).mean_only, one_kernel, task.device)

    def __bool__(self) -> bool:
        return any(c.declaration.sharing or c.declaration.prior for c in self.coordinates)

    def names(self, sharing: str) -> list[str]:
        return [c.name for c in self.coordinates if c.declaration.sharing == sharing]

    @property
    def shared(self) -> Tensor:
        return self._mask(c.declaration.sharing == "shared" for c in self.coordinates)

    @property
    def pooled(self) -> Tensor:
        return self._mask(c.declaration.sharing == "pooled" for c in self.coordinates)

    @property
    def common(self) -> Tensor:
        return self.shared | self.pooled

    @property
    def has_prior(self) -> Tensor:
        return self._mask(c.declaration.prior is not None for c in self.coordinates)

    @property
    def in_logs(self) -> Tensor:
        return self._mask(map(is_in_logs, self.coordinates))

    @property
    def amplitudes(self) -> Tensor:
        """Those whose positions are proportional to their values, and so end at 0."""
        return self._mask(c.is_amplitude and not is_in_logs(c) for c in self.coordinates)

    @property
    def adjusted(self) -> Tensor:
        """The common parameters that maximising over the others would bias.

        A loss on the mean has an unbiased gradient at the best weights, except by a dispersion of its own.
        """
        biased = self._mask(not self.mean_only or c.in_loss for c in self.coordinates)
        return biased & self.common & (~self.shared).any()

    @property
    def is_scaled(self) -> bool:
        """Whether the loss must be put on a likelihood's scale, to be weighed against a prior or the pool."""
        return self.mean_only and bool((self.pooled | self.has_prior).any())

    def _mask(self, flags: Iterable[bool]) -> Tensor:
        return torch.tensor(list(flags), dtype=torch.bool, device=self.device)


def is_in_logs(c: Coordinate) -> bool:
    """Series differ in size by factors, so a weight is pooled by its logarithm. Shared, it may be exactly 0."""
    if c.is_weight:
        return c.declaration.sharing == "pooled"
    return c.spans_magnitudes and not c.is_mass


def check_links(task: Task, problems: int, joint: bool) -> None:
    """Refuse contradictory declarations, and warn of those that can have no effect."""
    for name, slot in task.parameter_slots().items():
        declared = slot.declaration
        if not slot.is_free and (declared.sharing or declared.prior):
            message = f"{name} is frozen, so its {'sharing' if declared.sharing else 'prior'} has no effect."
            warn(f"{message} Unfreeze it to have it fitted.")
        elif declared.sharing == "pooled" and joint:
            raise InputError(f"A joint fit has one {name} for all series, so it cannot be pooled. Leave out joint.")
        elif declared.sharing == "pooled" and problems == 1:
            warn(f"With one series, there is nothing to pool {name} with.")
    Links.of(task, problems, joint)


def _linked(c: Coordinate, sharing: Sharing | None, one_kernel: bool) -> Coordinate:
    declared = replace(c.declaration, sharing=sharing)
    if declared.prior is not None:
        (low, high), (least, most) = declared.limits, declared.prior.support
        if max(low, least) >= min(high, most):
            raise InputError(
                f"The prior of {c.name} lies in [{least:g}, {most:g}], outside its range [{low:g}, {high:g}]."
            )
        declared = replace(
            declared,
            low=least if least > low else declared.low,
            high=most if most < high and math.isfinite(most) else declared.high,
        )
    # Series that share an amplitude have the same mass only if they share the kernel's shape too.
    by_mass = declared.prior is None and (sharing is None or (sharing == "shared" and one_kernel))
    return replace(c, declaration=declared, by_mass=by_mass)
