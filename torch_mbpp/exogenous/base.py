"""What every exogenous function can do, and how they add and multiply."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.checks import checking_values
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import as_breaks
from torch_mbpp._core.products import multiply
from torch_mbpp._core.shortcuts import drop_outdated
from torch_mbpp._core.sources import Smooth, Source
from torch_mbpp._core.terms import Term, total_masses, total_rate
from torch_mbpp.errors import InputError
from torch_mbpp.kernels import Kernel
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Parametrised
from torch_mbpp.parameters.calls import at_times, on_intervals


class Exogenous(Parametrised):
    """Base class of exogenous functions. A subclass declares ``domains`` and writes ``_rate``.

    ``_rate`` receives times ``(1 or series, points)`` and each parameter by name, shaped to broadcast against them.
    It must not be negative. ``_breaks`` lists the times at which it jumps, bends or has a narrow peak.
    ``a + b`` is the sum of two exogenous functions, ``a * b`` their product, and ``2 * a`` a fixed multiple.

    Example:
        >>> import torch_mbpp as mb
        >>> class Ramp(mb.Exogenous):
        ...     domains = {"slope": mb.Amplitude()}
        ...     def _rate(self, t, slope):
        ...         return slope * t
        >>> Ramp(slope=2.0).counts([0, 1, 2]).round(decimals=9).tolist()
        [1.0, 3.0]
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drop_outdated(cls, Exogenous, "_rate", ["source_terms"])

    def forward(self, t: Any, **given: Any) -> Tensor:
        """The rate s(t), without its impulses. ``t`` is a scalar, ``(points,)`` or ``(series, points)``."""
        view = self.given(**given)
        return at_times(view, t, lambda grid: total_rate(view.source_terms(grid), grid))

    def counts(self, edges: Any, **given: Any) -> Tensor:
        """The expected number of outside events in each interval, impulses included."""
        view = self.given(**given)

        def masses(grid: Grid) -> Tensor:
            view.check_accuracy(grid)
            return total_masses(view.source_terms(grid), grid)

        return on_intervals(view, edges, masses)

    def check_accuracy(self, grid: Grid) -> None:
        """Warn if the integral of a user's function, here or in any part, is in doubt."""
        if checking_values(self._anchor):
            with torch.no_grad():
                for part in dict.fromkeys(self.parametrised_parts()):
                    if isinstance(part, Exogenous):
                        part._check_own(grid)

    def source_terms(self, grid: Grid) -> list[Term]:
        """s as a weighted sum of the few forms that solvers know."""
        return [self._unweighted(self._smooth())]

    @property
    def has_closed_form(self) -> bool:
        """Whether its MBPP under the exponential kernel is known exactly."""
        parts = (part for part in self.parametrised_parts() if isinstance(part, Exogenous))
        return all(type(part).source_terms is not Exogenous.source_terms for part in parts)

    def __add__(self, other: "Exogenous") -> "Sum":
        return Sum(self, other) if isinstance(other, Exogenous) else NotImplemented

    def __mul__(self, factor: Any) -> "Scaled | Product":
        return Product(self, factor) if isinstance(factor, Exogenous) else Scaled(self, factor, frozen=["scale"])

    __rmul__ = __mul__

    def _rate(self, *args: Any, **kwargs: Any) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define _rate(self, t, {', '.join(self.domains)}).")

    def _breaks(self, *args: Any, **kwargs: Any) -> Sequence[Any]:
        """Times, as numbers or in terms of the parameters, at which the rate is not smooth."""
        return ()

    def _own_breaks(self) -> tuple[Tensor, ...]:
        return as_breaks(self._breaks(**self._columns()), self._anchor, type(self).__name__)

    def _check_own(self, grid: Grid) -> None:
        if type(self).source_terms is Exogenous.source_terms:
            source = self._smooth()
            source.check(source.masses(grid), grid, type(self).__name__)

    def _rate_at(self, times: Tensor) -> Tensor:
        return self._rate(times, **self._columns()) * torch.ones_like(times)

    def _smooth(self) -> Smooth:
        breaks = self._own_breaks() if type(self).source_terms is Exogenous.source_terms else None
        return Smooth(self._rate_at, lambda rows: self.given(rows=rows, validate=False)._smooth(), self.dtype, breaks)

    def _unweighted(self, source: Source) -> Term:
        return Term(self._anchor.new_ones(1, 1), source)


class Sum(Exogenous):
    """The sum of exogenous functions, also written ``a + b``."""

    def __init__(self, *parts: Exogenous) -> None:
        super().__init__()
        if not parts:
            raise InputError("Sum needs at least one exogenous function.")
        for index, part in enumerate(parts):
            self.add_module(f"part_{index}", require_exogenous(part, "Each part of a Sum"))

    def source_terms(self, grid: Grid) -> list[Term]:
        # Not children(), which would count a part that is added twice only once.
        return [
            term for part in self._modules.values() if isinstance(part, Exogenous) for term in part.source_terms(grid)
        ]


class Scaled(Exogenous):
    """An exogenous function times a learnable ``scale``; ``2 * a`` is the same with the scale frozen."""

    domains: ClassVar[Mapping[str, Domain]] = {"scale": Amplitude()}

    def __init__(
        self, source: Exogenous, scale: Any = 1.0, *, frozen: Sequence[str] = (), bounds: Bounds | None = None
    ) -> None:
        super().__init__(scale=scale, frozen=frozen, bounds=bounds)
        self.source = require_exogenous(source, "source")

    def source_terms(self, grid: Grid) -> list[Term]:
        return [term.scaled(self._columns()["scale"]) for term in self.source.source_terms(grid)]


class Product(Exogenous):
    """The product of two rates, such as a season times a driver; also written ``a * b``.

    An impulse is scaled by the other factor's rate at its time. Where a rate that moves in steps meets a smooth one,
    each step is cut into at least 32 pieces: the outside counts are exact, and their offspring good to about 1e-4.
    If both factors have a free size, only their product can be fitted, so freeze one.
    """

    def __init__(self, first: Exogenous, second: Exogenous) -> None:
        super().__init__()
        self.first, self.second = (require_exogenous(part, "Each factor of a Product") for part in (first, second))
        if any(isinstance(part, Kernel) for part in self.parametrised_parts()):
            raise InputError("SteadyPast holds offspring, not outside events. Add it after multiplying.")

    def source_terms(self, grid: Grid) -> list[Term]:
        return [
            Term(
                a.weight * b.weight,
                source,
                a.after_start or b.after_start,
                is_formula=a.may_be_negative or b.may_be_negative,
            )
            for a, b in itertools.product(self.first.source_terms(grid), self.second.source_terms(grid))
            for source in multiply(a.source, b.source, grid)
        ]


def require_exogenous(value: Any, name: str) -> Exogenous:
    if not isinstance(value, Exogenous):
        raise InputError(
            f"{name} must be an exogenous function, such as Constant or LHPP, not {type(value).__name__}. "
            "Wrap any other module or function of time in Function(...)."
        )
    return value


def require_one_kernel(kernel: Kernel, exogenous: Exogenous) -> None:
    held = [part for part in exogenous.parametrised_parts() if isinstance(part, Kernel)]
    if held and set(held) != {part for part in kernel.parametrised_parts() if isinstance(part, Kernel)}:
        raise InputError("The exogenous function holds another kernel than the model's. Give both the same object.")
