"""A kernel at its present values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Self

import torch
from torch import Tensor

from torch_mbpp._core.checks import checking_values
from torch_mbpp._core.numerics.adaptive import side_by_side, warn_if_in_doubt
from torch_mbpp.kernels._integration import Density


@dataclass(frozen=True)
class Rough:
    """A user's density, which may jump or have narrow peaks; the formulas that come with it; and its class's name."""

    density: Density
    exact: frozenset[str]
    name: str

    @torch.no_grad()
    def check(self, t: Tensor | None) -> None:
        if t is None and "branching_ratio" not in self.exact:
            warn_if_in_doubt(self.density.mass()[0], self.density.mass, f"The branching ratio of {self.name}")
        elif t is not None and t.numel() and "integral" not in self.exact:
            integral = partial(self.density.integral, t.clamp_min(0))
            warn_if_in_doubt(integral()[0], integral, f"The integral of {self.name}")


@dataclass(frozen=True)
class Curve:
    """What solvers know of a kernel; :meth:`Kernel.as_curve` makes it. Only :meth:`check` checks anything.

    Ages are ``(1 or series, ...)``, and results come in their precision.
    """

    _values: Mapping[str, Tensor]
    _hooks: Mapping[str, Callable[..., Any]]
    _exact: frozenset[str]
    #: The precision that the hooks need, if they cannot take any, and that of the kernel's module.
    _precision: torch.dtype | None = None
    _dtype: torch.dtype | None = None
    _rough: tuple[Rough, ...] = ()

    @classmethod
    def total(cls, parts: list["Curve"], like: Tensor) -> "Curve":
        """The sum of kernels, on the device and in the precision of ``like``."""

        def summed(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
            return lambda *args, **_: reduce(torch.add, (method(part, *args) for part in parts))

        def exponentials(**values: Tensor) -> tuple[Tensor, ...]:
            sides = zip(*(part.exponentials(values["rows"].dtype) for part in parts), strict=True)
            return tuple(torch.cat([one.expand(len(values["rows"]), -1) for one in side], dim=1) for side in sides)

        hooks: dict[str, Callable[..., Any]]
        hooks = {name: summed(getattr(cls, name)) for name in ("density", "integral", "tail", "mixture", "fourier")}
        exact = [name for name in ("integral", "fourier") if all(part.has_formula(name) for part in parts)]
        rows = like.new_ones(max(part.rows for part in parts), 1)
        hooks |= {"branching_ratio": summed(cls.mass), "exponential": exponentials}
        rough = tuple(one for part in parts for one in part._rough)
        return cls({"rows": rows}, hooks, frozenset([*exact, "tail"]), _rough=rough)

    @property
    def rows(self) -> int:
        """1, or the number of series."""
        return max([1, *map(len, self._values.values())])

    def has_formula(self, name: str) -> bool:
        """Whether the kernel declares its own ``"integral"``, ``"inverse_integral"`` or ``"fourier"``."""
        return name in self._exact

    def cuts(self, end: Tensor) -> Tensor | None:
        """Ages up to ``end`` between which a user's density is smooth; ``None`` for the library's, which all are."""
        return side_by_side([one.density.mesh(end).edges for one in self._rough]) if self._rough else None

    def check(self, t: Tensor | None = None) -> Self:
        """Warn if the integral up to ``t``, or without it the mass, is found by a quadrature that is in doubt."""
        for one in self._rough if checking_values() else ():
            one.check(t)
        return self

    def density(self, t: Tensor) -> Tensor:
        return self._causal("density", t)

    def integral(self, t: Tensor) -> Tensor:
        return self._causal("integral", t)

    def mass(self) -> Tensor:
        """The branching ratio, ``(1 or series, 1)``."""
        return self._hooks["branching_ratio"](**self._values).to(self._dtype)

    def tail(self, t: Tensor) -> Tensor:
        """The mass beyond ages ``(1 or series, points)``."""
        if self.has_formula("tail"):
            return self._call("tail", t)
        return (self.mass() - self.integral(t)).clamp_min(0)

    def exponentials(self, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
        """Jumps and decays ``(1 or series, components)``, if ``is_exponential`` or ``is_exponential_sum``."""
        return self._hooks["exponential"](**self._in(dtype))

    def mixture(self, rate: Tensor) -> Tensor:
        """The weight of each decay rate per unit of its logarithm, if ``is_mixture``."""
        return self._call("mixture", rate)

    def fourier(self, frequency: Tensor) -> Tensor:
        return self._call("fourier", frequency)

    def inverse_integral(self, mass: Tensor, series: Tensor) -> Tensor:
        """The age at which the integral reaches each of a vector of masses, for the series beside it."""
        own = {name: value[0] if len(value) == 1 else value[series, 0] for name, value in self._values.items()}
        return self._call("inverse_integral", mass, own)

    def _call(self, hook: str, points: Tensor, values: Mapping[str, Tensor] | None = None) -> Tensor:
        dtype = self._precision or points.dtype
        result = self._hooks[hook](points.to(dtype), **{k: v.to(dtype) for k, v in (values or self._values).items()})
        if dtype == points.dtype:
            return result
        return result.to(points.dtype.to_complex() if result.is_complex() else points.dtype)

    def _in(self, dtype: torch.dtype | None) -> Mapping[str, Tensor]:
        return self._values if dtype is None else {name: value.to(dtype) for name, value in self._values.items()}

    def _causal(self, hook: str, t: Tensor) -> Tensor:
        """0 where the age is not positive."""
        ages = t.flatten(1)
        born = ages > 0
        values = torch.where(born, self._call(hook, torch.where(born, ages, 1)), 0)
        return values.unflatten(1, t.shape[1:])
