"""What every kernel can do, given no more than its parameters and its density; and sums of kernels."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.numerics.adaptive import as_breaks
from torch_mbpp._core.shortcuts import drop_outdated, is_users
from torch_mbpp._core.tensors import as_rows, as_tensor, common_rows, refuse
from torch_mbpp.errors import InputError
from torch_mbpp.kernels._integration import Density
from torch_mbpp.kernels.curve import Curve, Rough
from torch_mbpp.parameters import Amplitude, Bounds, Parametrised

_FORMS = ("is_exponential", "is_exponential_sum", "is_mixture", "is_bump")
_FORMULAS = ("integral", "branching_ratio", "tail", "inverse_integral", "fourier", "exponential", "mixture")


class Kernel(Parametrised):
    """Base class of kernels. A subclass declares ``domains`` and writes ``_density``.

    The hooks receive ages ``t > 0`` of shape ``(1 or series, points)`` and each parameter by name, shaped to
    broadcast against them. ``_integral``, ``_branching_ratio`` and ``_inverse_integral`` are optional speed-ups.
    ``_breaks`` lists the ages at which the density jumps, bends or has a narrow peak.
    A subclass that overrides ``_density`` inherits none of them, nor a closed form.
    ``a + b`` is the sum of two kernels.

    Args:
        branching_ratio: Scale the amplitudes to give this ratio. They may then be left out.
        frozen: Names of parameters that no optimiser may move.
        bounds: ``{name: (low, high)}``.
        values: The value of each declared parameter.

    Example:
        >>> import torch_mbpp as mb
        >>> class HalfNormal(mb.Kernel):
        ...     domains = {"kappa": mb.Amplitude(), "width": mb.Positive(time_power=1)}
        ...     def _density(self, t, kappa, width):
        ...         return kappa * (2 / torch.pi) ** 0.5 / width * torch.exp(-0.5 * (t / width) ** 2)
        >>> round(HalfNormal(kappa=0.7, width=2.0).branching_ratio.item(), 9)
        0.7
    """

    scaled_quantity = "branching_ratio"
    #: The density is one exponential, given by ``_exponential``; the closed form applies.
    is_exponential: ClassVar[bool] = False
    #: The density is a sum of a few exponentials, whose columns ``_exponential`` gives.
    is_exponential_sum: ClassVar[bool] = False
    #: The density is a positive mixture of exponentials, given by ``_mixture``; no grid is needed to solve it.
    is_mixture: ClassVar[bool] = False
    _may_be_rough: ClassVar[bool] = False
    #: The density has one peak and a light tail, so the filter needs fewer states for it.
    is_bump: ClassVar[bool] = False

    def __init__(
        self, *, branching_ratio: Any = None, frozen: Sequence[str] = (), bounds: Bounds | None = None, **values: Any
    ) -> None:
        sized = {} if branching_ratio is None else {"branching_ratio": branching_ratio}
        if sized and "branching_ratio" not in self.domains:
            amplitudes = [name for name, domain in self.domains.items() if isinstance(domain, Amplitude)]
            given = {name: value for name, value in values.items() if value is not None}
            starts: dict[str, Any] = dict.fromkeys(amplitudes, 1.0)
            super().__init__(**starts | given)
            self.set(**given, **sized)
        else:
            super().__init__(**values, **sized)
        self._constrain(frozen, bounds)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._may_be_rough = is_users(cls, "_density")
        drop_outdated(cls, Kernel, "_density", ("as_curve", *_FORMS, *(f"_{name}" for name in _FORMULAS)))

    def forward(self, t: Any) -> Tensor:
        """The density."""
        return self.density(t)

    def density(self, t: Any) -> Tensor:
        """φ(t), which is 0 for t ≤ 0. ``t`` is a scalar, ``(points,)`` or ``(series, points)``."""
        return self._evaluate(self.as_curve().density, t)

    def integral(self, t: Any) -> Tensor:
        """Φ(t), the expected number of an event's direct offspring up to age ``t``. Shapes as in :meth:`density`."""
        curve = self.as_curve()
        return self._evaluate(lambda ages: curve.check(ages).integral(ages), t)

    @property
    def branching_ratio(self) -> Tensor:
        """Φ(∞), the expected number of an event's direct offspring: a scalar or ``(series,)``. It can be set."""
        ratio = self.as_curve().check().mass()[:, 0]
        return ratio if self._per_series else ratio[0]

    @property
    def is_completely_monotone(self) -> bool:
        """Whether the density is a positive mixture of one, a few or many exponentials."""
        return self.is_exponential or self.is_exponential_sum or self.is_mixture

    def as_curve(self) -> Curve:
        """The kernel at its present values, as solvers use it."""
        hooks = {name: getattr(self, f"_{name}") for name in ("density", *_FORMULAS)}
        exact = frozenset(name for name in _FORMULAS if getattr(type(self), f"_{name}") is not vars(Kernel)[f"_{name}"])
        values = self._columns(self._precision)
        rough = (Rough(self._described(values), exact, type(self).__name__),) if self._may_be_rough else ()
        return Curve(values, hooks, exact, self._precision, self.dtype, rough)

    def __add__(self, other: "Kernel") -> "KernelSum":
        return KernelSum(self, other) if isinstance(other, Kernel) else NotImplemented

    # Each subclass names its own parameters in these hooks, so the base takes any.
    def _density(self, *args: Any, **kwargs: Any) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define _density(self, t, {', '.join(self.domains)}).")

    def _breaks(self, *args: Any, **kwargs: Any) -> Sequence[Any]:
        """Ages, as numbers or in terms of the parameters, at which the density is not smooth."""
        return ()

    def _integral(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._described(kwargs).integral(*args)[0]

    def _branching_ratio(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._described(kwargs).mass()[0].to(self.dtype)

    def _tail(self, *args: Any, **kwargs: Any) -> Tensor:
        """The mass beyond an age, where the whole less the integral would be rounding."""
        raise NotImplementedError

    def _inverse_integral(self, *args: Any, **kwargs: Any) -> Tensor:
        """The age at which Φ reaches a given mass. Without it, the simulator inverts a table."""
        raise NotImplementedError

    def _fourier(self, *args: Any, **kwargs: Any) -> Tensor:
        """∫ φ(t)·exp(−i·frequency·t) dt. Without it, the Whittle loss transforms the kernel on cells."""
        raise NotImplementedError

    def _exponential(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """``(jump, decay)`` of a density ``jump * exp(-decay * t)``."""
        raise NotImplementedError

    def _mixture(self, *args: Any, **kwargs: Any) -> Tensor:
        """ρ(rate) of a density ``∫ ρ(rate) * exp(-rate * t) d log(rate)``."""
        raise NotImplementedError

    def _described(self, values: dict[str, Tensor]) -> Density:
        precision = self._precision

        def density(t: Tensor) -> Tensor:
            dtype = precision or t.dtype
            return self._density(t.to(dtype), **{name: value.to(dtype) for name, value in values.items()}).to(t.dtype)

        breaks = as_breaks(self._breaks(**values), self._anchor, type(self).__name__)
        return Density(density, breaks, max([1, *(len(value) for value in values.values())]), self.device)

    @property
    def _precision(self) -> torch.dtype | None:
        """The one precision that the hooks must be called in, if there is one."""
        if self.dtype != torch.float64 and self._holds_weights():
            return self.dtype
        return torch.float64 if any(self._is_widened(name) for name in self._declarations) else None

    @property
    def _per_series(self) -> bool:
        return any(value.ndim for value in self.values().values())

    def _evaluate(self, function: Callable[[Tensor], Tensor], t: Any) -> Tensor:
        times = as_tensor(t, "t").to(self.device, self.dtype)
        refuse(~times.isfinite(), times, "t must be finite", "For the whole integral, read branching_ratio.")
        rows = as_rows(torch.atleast_1d(times), "t")
        common_rows(t=len(rows), **{name: value.numel() for name, value in self.values().items()})
        values = function(rows)
        if times.ndim == 0:
            values = values[:, 0]
        return values if times.ndim == 2 or self._per_series else values[0]


class KernelSum(Kernel):
    """The sum of kernels, also written ``a + b``. A parameter's name that comes again gets ``_2``, ``_3``, ...

    Example:
        >>> import torch_mbpp as mb
        >>> kernel = mb.ExponentialKernel(kappa=0.3) + mb.RayleighKernel(kappa=0.4)
        >>> list(kernel.values()), round(kernel.branching_ratio.item(), 9)
        (['kappa', 'theta', 'kappa_2', 'theta_2'], 0.7)
    """

    def __init__(self, *parts: Kernel) -> None:
        super().__init__()
        if not parts or not all(isinstance(part, Kernel) for part in parts):
            raise InputError(f"KernelSum needs at least one kernel and nothing else, but got {parts!r}.")
        for index, part in enumerate(parts):
            self.add_module(f"part_{index}", part)
        self._follow(parts[0])

    @property
    def is_exponential_sum(self) -> bool:  # type: ignore[override]
        return all(part.is_exponential or part.is_exponential_sum for part in self.summands())

    @property
    def is_mixture(self) -> bool:  # type: ignore[override]
        return all(part.is_mixture for part in self.summands())

    def summands(self) -> list[Kernel]:
        return [part for part in self._modules.values() if isinstance(part, Kernel)]

    def as_curve(self) -> Curve:
        return Curve.total([part.as_curve() for part in self.summands()], self._anchor)
