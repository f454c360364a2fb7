"""Exogenous functions given by a formula: the rows of the paper's appendix tables, and any function of time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Counts, Impulses, Steps, Waves
from torch_mbpp._core.tensors import as_tensor, check_edges, check_times, constant, refuse
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous
from torch_mbpp.parameters import Amplitude, Bounds, Domain, Positive, Real


def unit_rate(grid: Grid) -> Counts:
    return Counts(grid.widths.expand(-1, grid.size), is_unit_rate=True)


def unit_impulse(time: float, like: Tensor) -> Impulses:
    return Impulses(like.new_full((1, 1), time), like.new_ones(1, 1), at_origin=time == 0)


class Constant(Exogenous):
    """s(t) = rate, a steady background."""

    domains: ClassVar[Mapping[str, Domain]] = {"rate": Amplitude()}

    def __init__(self, rate: Any = 1.0, *, frozen: Sequence[str] = (), bounds: Bounds | None = None) -> None:
        super().__init__(rate=rate, frozen=frozen, bounds=bounds)

    def source_terms(self, grid: Grid) -> list[Term]:
        return [Term(self._columns()["rate"], unit_rate(grid))]


class Impulse(Exogenous):
    """s(t) = size·δ(t − time): ``size`` outside events at one fixed time."""

    domains: ClassVar[Mapping[str, Domain]] = {"size": Amplitude()}

    def __init__(
        self, time: float = 0.0, size: Any = 1.0, *, frozen: Sequence[str] = (), bounds: Bounds | None = None
    ) -> None:
        super().__init__(size=size, frozen=frozen, bounds=bounds)
        check_times(as_tensor(time, "time"), "time")
        self.time = float(time)

    def source_terms(self, grid: Grid) -> list[Term]:
        return [Term(self._columns()["size"], unit_impulse(self.time, self._anchor))]


class Rectangle(Exogenous):
    """s(t) = height on the fixed interval (start, end], and 0 elsewhere."""

    domains: ClassVar[Mapping[str, Domain]] = {"height": Amplitude()}

    def __init__(
        self, start: float, end: float, height: Any = 1.0, *, frozen: Sequence[str] = (), bounds: Bounds | None = None
    ) -> None:
        super().__init__(height=height, frozen=frozen, bounds=bounds)
        check_edges(as_tensor([start, end], "start and end"), "start and end")
        self.start, self.end = float(start), float(end)

    def source_terms(self, grid: Grid) -> list[Term]:
        edges = constant([[self.start, self.end]], self._anchor)
        return [Term(self._columns()["height"], Steps(edges, edges.diff(), None))]


class Dassios(Exogenous):
    """s(t) = level + (initial − level)·exp(−decay·t), which moves from ``initial`` to ``level``."""

    domains: ClassVar[Mapping[str, Domain]] = {
        "level": Amplitude(),
        "initial": Amplitude(),
        "decay": Positive(time_power=-1, search=(0.04, 10.0), typical=(0.5, 0.5)),
    }

    def __init__(
        self,
        level: Any = 1.0,
        initial: Any = 2.0,
        decay: Any = 1.0,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(level=level, initial=initial, decay=decay, frozen=frozen, bounds=bounds)

    def source_terms(self, grid: Grid) -> list[Term]:
        level, initial, decay = self._columns().values()
        fading = Waves(torch.ones_like(decay) + 0j, -decay + 0j)
        return [Term(level, unit_rate(grid)), Term(initial - level, fading)]


class Sinusoid(Exogenous):
    """s(t) = offset + amplitude·sin(frequency·t + phase); by default the paper's ``offset + sin t``.

    Only ``offset`` is learnt unless ``frozen`` says otherwise: a period is usually known, and hard to search for.
    ``offset`` must start at ``amplitude`` or above, so that the rate is not negative.
    """

    domains: ClassVar[Mapping[str, Domain]] = {
        "offset": Amplitude(),
        "amplitude": Amplitude(),
        "frequency": Positive(time_power=-1, search=(0.3, 1.0), typical=(0.5, 0.2)),
        "phase": Real(typical=(-3.14, 3.14)),
    }

    def __init__(
        self,
        offset: Any = 2.0,
        amplitude: Any = 1.0,
        frequency: Any = 1.0,
        phase: Any = 0.0,
        *,
        frozen: Sequence[str] = ("amplitude", "frequency", "phase"),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(
            offset=offset, amplitude=amplitude, frequency=frequency, phase=phase, frozen=frozen, bounds=bounds
        )
        problem = "offset must be at least amplitude"
        refuse(self.offset < self.amplitude, self.offset, problem, "The rate would be negative: raise offset.")
        if "amplitude" in frozen and "offset" not in (bounds or {}):
            self.bound("offset", low=self.amplitude.min().item())

    def source_terms(self, grid: Grid) -> list[Term]:
        offset, amplitude, frequency, phase = self._columns().values()
        return [Term(offset, unit_rate(grid)), Term(amplitude, Waves(-1j * torch.exp(1j * phase), 1j * frequency))]


class Function(Exogenous):
    """Any module or function of time as s(t), solved by the numerical methods.

    Args:
        function: Maps times ``(1 or series, points)`` to rates of the same shape. A module's own parameters train
            under ``torch.optim``; to have :func:`~torch_mbpp.fit` learn them, subclass :class:`Exogenous` instead.
        breaks: Times at which it jumps or bends, and times on either side of each narrow peak.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], breaks: Sequence[float] = ()) -> None:
        super().__init__()
        if not callable(function):
            raise InputError(f"function must be a module or a function of time, not {type(function).__name__}.")
        times = as_tensor(breaks, "breaks").flatten()
        check_times(times, "breaks")
        self.function, self.breaks = function, times.tolist()

    def _breaks(self) -> Sequence[Any]:
        return [self.breaks] if self.breaks else []

    def _rate(self, t: Tensor) -> Tensor:
        rates = self.function(t)
        if rates.shape != t.shape:
            raise InputError(f"function must give a rate for each time: {tuple(t.shape)}, not {tuple(rates.shape)}.")
        return rates
