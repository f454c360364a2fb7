"""The mean behaviour Poisson process."""

import inspect
from typing import Any, Self

from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Impulses, Term, scored_rate, width_of
from torch_mbpp.compensators import METHODS, ClosedFormCompensator, Compensator
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Impulse
from torch_mbpp.exogenous.base import Exogenous, require_exogenous
from torch_mbpp.kernels import Kernel
from torch_mbpp.processes.base import Process, blocks_of, grid_through


class MBPP(Process):
    """The Poisson process whose intensity ξ = s + φ∗ξ is the mean intensity of a Hawkes process.

    It has the Hawkes process's parameters, and can be fitted to counts per interval.

    Args:
        kernel: φ.
        exogenous: s.
        method: How to solve for ξ. ``"auto"`` is ``"closed_form"`` where there is one and ``"volterra"`` elsewhere.
        options: Passed to the method's compensator, such as ``tolerance`` or ``points``.

    Example:
        >>> import torch_mbpp as mb
        >>> model = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=2.0))
        >>> model([0, 1, 2, 3]).round(decimals=3).tolist()
        [2.433, 3.136, 3.646]
    """

    def __init__(self, kernel: Kernel, exogenous: Exogenous, method: str = "auto", **options: Any) -> None:
        super().__init__()
        if method == "auto":
            require_exogenous(exogenous, "exogenous")
            exact = isinstance(kernel, Kernel) and ClosedFormCompensator.applies_to(kernel, exogenous)
            method = "closed_form" if exact else "volterra"
        if method not in METHODS:
            raise InputError(f"Unknown method {method!r}. Choose one of {['auto', *METHODS]}.")
        known = list(inspect.signature(METHODS[method]).parameters)[2:]
        for name in options.keys() - known:
            raise InputError(f"method={method!r} has no option {name!r}. Its options are {known or 'none'}.")
        self.method = method
        self.compensator: Compensator = METHODS[method](kernel, exogenous, **options)
        self._anchor = kernel._anchor.clone()

    @property
    def kernel(self) -> Kernel:  # type: ignore[override]
        return self.compensator.kernel

    @property
    def exogenous(self) -> Exogenous:  # type: ignore[override]
        return self.compensator.exogenous

    @property
    def branching_ratio(self) -> Tensor:
        """The expected number of an event's direct offspring; under HIP, the sum of φ over whole lags."""
        return self.compensator._branching_ratio()

    def forward(self, edges: Any, endogenous: bool = False, **given: Any) -> Tensor:
        """The expected count in each interval (a, b]. The process starts at time 0, whatever ``edges[0]`` is.

        Args:
            edges: ``(intervals + 1,)`` or ``(series, intervals + 1)``.
            endogenous: Leave out the outside events.
            given: ``rows``, ``parameters`` and ``drivers`` for this call, as in :meth:`given`.

        Returns:
            ``(series, intervals)``, or ``(intervals,)`` if nothing has a series dimension.
        """
        return self.compensator.counts(edges, endogenous, **given)

    def intensity(self, times: Any, endogenous: bool = False, **given: Any) -> Tensor:
        """ξ(t), without the impulses of s. Shapes and arguments as for a call."""
        return self.compensator.intensity(times, endogenous, **given)

    def impulse_response(self, times: Any, cumulative: bool = False) -> Tensor:
        """h(t) = φ + φ∗φ + ...: the rate of all descendants of one event at time 0, or their number up to t."""
        method = self.compensator._view()
        method._modules["exogenous"] = Impulse().to(self.device, self.dtype)
        return method(times, endogenous=True) if cumulative else method.intensity(times, endogenous=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("kernel", "exogenous"):
            raise InputError(f"The method was chosen for the model's {name}. Build a new MBPP to use another.")
        super().__setattr__(name, value)

    def _at_level(self, level: int | None) -> Self:
        view = self._view()
        view._modules["compensator"] = self.compensator._at_level(level)
        return view

    @property
    def _is_discrete(self) -> bool:
        return self.compensator.is_discrete

    def _needed_levels(self, grid: Grid) -> Tensor | None:
        return self.compensator._needed_levels(grid)

    def _kernel_mass(self, grid: Grid) -> Tensor:
        return self.compensator._kernel_mass(grid)

    def _terms(self, grid: Grid) -> list[Term]:
        return self.compensator._terms(grid)

    def _event_blocks(self, events: Impulses, window: Grid) -> list[slice]:
        if self.method == "closed_form":
            return [slice(None)]
        return blocks_of(events, max(width_of(term.source) for term in self._terms_anywhere(window)))

    def _intensity_at_events(self, events: Impulses, block: slice, window: Grid, endogenous: bool) -> Tensor:
        terms, grid = self._terms_anywhere(window), grid_through(events.times[:, block], window)
        excited = self.compensator._excitation(terms, grid)
        return (excited + scored_rate(terms, grid, endogenous))[:, 1:-1]

    def _expected_events(self, events: Any, grid: Grid, endogenous: bool) -> Tensor:
        return self.compensator._counts(grid, endogenous)
