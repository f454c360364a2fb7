"""The mean behaviour Poisson process."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Impulses, width_of
from torch_mbpp._core.terms import Term, anywhere, merge_counts, refuse_negative
from torch_mbpp.compensators import METHODS, ClosedFormCompensator, Compensator
from torch_mbpp.compensators.base import Linearisation
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Impulse
from torch_mbpp.exogenous.base import Exogenous, require_exogenous
from torch_mbpp.kernels import Kernel, LagKernel
from torch_mbpp.modulation import Modulation
from torch_mbpp.observations import CountDistribution, GeneralisedPoisson, Poisson
from torch_mbpp.observations.reporting import Reporting
from torch_mbpp.parameters.calls import at_times, on_intervals
from torch_mbpp.parameters.module import series_sizes
from torch_mbpp.processes._accuracy import check_own_functions
from torch_mbpp.processes._batch_call import on_batch
from torch_mbpp.processes.base import EventBlock, Process, blocks_of, events_of, grid_through, modulated, refuse_drift
from torch_mbpp.processes.filter import Filter

APPROXIMATE_METHODS = ("hip", "lower_bound", "upper_bound")


class MBPP(Process):
    """The Poisson process whose intensity ξ = s + φ∗ξ is the mean intensity of a Hawkes process.

    It has the Hawkes process's parameters, and can be fitted to counts per interval.

    Args:
        kernel: φ.
        exogenous: s.
        method: How to solve for ξ. ``"auto"`` is ``"closed_form"`` where there is one and ``"volterra"`` elsewhere.
        branching: A factor r(t) on all offspring, such as a :class:`~torch_mbpp.Drift`.
        background: A factor b(t) on the outside events.
        reporting: How events become the counts that are seen.
        options: Passed to the method's compensator, such as ``tolerance`` or ``points``.

    Example:
        >>> import torch_mbpp as mb
        >>> model = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=2.0))
        >>> model([0, 1, 2, 3]).round(decimals=3).tolist()
        [2.433, 3.136, 3.646]
    """

    has_fast_paths = True

    def __init__(
        self,
        kernel: Kernel,
        exogenous: Exogenous,
        method: str = "auto",
        *,
        branching: Modulation | None = None,
        background: Modulation | None = None,
        reporting: Reporting | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if method == "auto":
            require_exogenous(exogenous, "exogenous")
            exact = isinstance(kernel, Kernel) and ClosedFormCompensator.applies_to(kernel, exogenous)
            method = "closed_form" if exact else "renewal" if isinstance(kernel, LagKernel) else "volterra"
        if method not in METHODS:
            raise InputError(f"Unknown method {method!r}. Choose one of {['auto', *METHODS]}.")
        known = list(inspect.signature(METHODS[method]).parameters)[2:]
        for name in options.keys() - known:
            raise InputError(f"method={method!r} has no option {name!r}. Its options are {known or 'none'}.")
        self.method = method
        self.compensator: Compensator = METHODS[method](kernel, exogenous, **options)
        self._follow(kernel)
        self._attach(branching, background, reporting)
        if method in APPROXIMATE_METHODS and self.needs_filter:
            raise InputError(
                f"method={method!r} knows no moving branching ratio, drift or reporting: those are solved exactly, "
                "by the filter. Use 'auto'."
            )

    @property
    def kernel(self) -> Kernel:  # type: ignore[override]
        return self.compensator.kernel

    @property
    def exogenous(self) -> Exogenous:  # type: ignore[override]
        return self.compensator.exogenous

    @property
    def branching_ratio(self) -> Tensor:
        """The expected number of an event's direct offspring; under HIP, the sum of φ over whole lags."""
        return self.compensator.branching_ratio

    def forward(self, edges: Any, endogenous: bool = False, **given: Any) -> Tensor:
        """The expected count in each interval (a, b]. The process starts at time 0, whatever ``edges[0]`` is.

        Args:
            edges: ``(intervals + 1,)`` or ``(series, intervals + 1)``; or a :class:`~torch_mbpp.Batch`, which brings
                its own drivers and, unless this is a view, its rows. Its padding gets 0.
            endogenous: Leave out the outside events.
            given: ``rows``, ``parameters`` and ``drivers`` for this call, as in :meth:`given`.

        Returns:
            ``(series, intervals)``, or ``(intervals,)`` if nothing has a series dimension.
        """
        if isinstance(edges, Batch):
            return on_batch(self, edges, partial(MBPP.forward, self, endogenous=endogenous), given)
        view = self.given(**given)

        def counts(grid: Grid) -> Tensor:
            refuse_negative(view.source_terms(grid), grid)
            view.exogenous.check_accuracy(grid)
            return view.expected(grid, endogenous)

        return on_intervals(view, edges, counts)

    def intensity(self, times: Any, endogenous: bool = False, **given: Any) -> Tensor:
        """ξ(t), without the impulses of s. Shapes and arguments as for a call."""
        if self.branching is None and self.background is None:
            return self.compensator.intensity(times, endogenous, **given)
        view = self.given(**given)

        def at_edges(grid: Grid) -> Tensor:
            return view.compensator.rate_from(_timed_terms(view, grid), grid, endogenous)

        return at_times(view, times, at_edges)

    def impulse_response(self, times: Any, cumulative: bool = False) -> Tensor:
        """h(t) = φ + φ∗φ + ...: the rate of all descendants of one event at time 0, or their number up to t.

        It is the kernel's own, without any factor on the branching ratio.
        """
        method = self.compensator.given(validate=False)
        method.is_modulated = False
        method.exogenous = Impulse().to(self.device, self.dtype)
        return method(times, endogenous=True) if cumulative else method.intensity(times, endogenous=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("kernel", "exogenous"):
            raise InputError(f"The method was chosen for the model's {name}. Build a new MBPP to use another.")
        super().__setattr__(name, value)
        if name in ("branching", "background") and "compensator" in self._modules:
            # Checkpoints compare a module's own attributes, so a plain model keeps its class's default.
            is_modulated = self.branching is not None or self.background is not None
            if is_modulated != self.compensator.is_modulated:
                self.compensator.is_modulated = is_modulated

    @property
    def is_discrete(self) -> bool:
        return self.compensator.is_discrete

    def predict(
        self,
        batch: Batch,
        endogenous: bool = False,
        *,
        conditional: bool = False,
        dispersion: Tensor | float = 0.0,
        eps: float = 1e-9,
    ) -> CountDistribution:
        if batch.events is not None or not (conditional or self.needs_filter):
            return super().predict(batch, endogenous)
        if type(self).expected is not MBPP.expected:
            raise InputError(f"{type(self).__name__} has a mean of its own, which the filter cannot follow. Use IC-LL.")
        run = Filter(self.on(batch), batch, endogenous, dispersion if conditional else None, eps)
        mean, variance = run.moments()[..., batch.grid.lead :]
        return GeneralisedPoisson(mean, variance.maximum(mean)) if conditional else Poisson(mean)

    def expected(self, grid: Grid, endogenous: bool = False, events: Impulses | None = None) -> Tensor:
        if self.branching is not None and events is None:
            unreported = self.given(validate=False)
            unreported.reporting = None
            rows = max(len(grid.end), *series_sizes(self).values(), 1)
            return Filter(unreported, Batch.unseen(grid, rows), endogenous, None).moments()[0]
        terms = merge_counts(self.source_terms(grid) if events is None else _timed_terms(self, grid), grid)
        return self.compensator.counts_from(terms, grid, endogenous)

    def event_blocks(self, batch: Batch, endogenous: bool = False) -> list[EventBlock]:
        events, window, view = events_of(batch), batch.grid, self.on(batch)
        method = view.compensator

        def at_events(block: slice) -> Tensor:
            terms, grid = anywhere(_timed_terms(view, window), window), grid_through(events.times[:, block], window)
            return method.rate_from(terms, grid, endogenous)[:, 1:-1]

        blocks = [slice(None)]
        if self.method != "closed_form":
            blocks = blocks_of(events, max(width_of(t.source) for t in anywhere(_timed_terms(view, window), window)))
        return [(block, partial(at_events, block)) for block in blocks]

    def source_terms(self, grid: Grid) -> list[Term]:
        return modulated(self, self.compensator.source_terms(grid), grid)

    def kernel_mass(self, grid: Grid) -> Tensor:
        return self.compensator.kernel_mass(grid)

    def linearise(self, batch: Batch, endogenous: bool, leaves: Sequence[Tensor], kernel_leaves: int) -> Linearisation:
        if self.has_fast_paths and self.needs_filter:
            moments, slopes = Filter(self, batch, endogenous, None).linearised(leaves)
            return Linearisation(moments[0], slopes[:, 0], None)
        if self.has_fast_paths and self.background is None:
            return self.compensator.linearise(batch.grid, endogenous, leaves, kernel_leaves)
        return super().linearise(batch, endogenous, leaves, kernel_leaves)

    def at_level(self, level: int | None) -> Self:
        view = self.given(validate=False)
        view.compensator = view.compensator.at_level(level)
        return view

    def needed_levels(self, grid: Grid) -> Tensor | None:
        if not self.is_discrete:
            check_own_functions(self.kernel, self.exogenous, grid)
        return None if self.needs_filter else self.compensator.needed_levels(grid)


def _timed_terms(model: MBPP, grid: Grid) -> list[Term]:
    """The outside events where times matter, not intervals."""
    refuse_drift(model)
    if model.branching is not None or model.reporting is not None:
        raise InputError(
            "With a moving branching ratio or reporting, an MBPP has counts per interval but no intensity. "
            "Call it on short intervals; for event times, use a Hawkes process."
        )
    return modulated(model, model.compensator.source_terms(grid), grid, timed=True)
