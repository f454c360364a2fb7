"""The interface of a model: all that losses, the fitter, checks, forecasts and plots may use."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.derivatives import row_jacobian
from torch_mbpp._core.products import multiply
from torch_mbpp._core.shortcuts import drop_outdated
from torch_mbpp._core.sources import Counts, Impulses, Steps
from torch_mbpp._core.terms import Term
from torch_mbpp.compensators.base import Linearisation
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel
from torch_mbpp.modulation import Modulation
from torch_mbpp.modulation.drift import drift_in, shared_drift
from torch_mbpp.modulation.population import Depletion, has_recent_depletion, refuse_recent_depletion
from torch_mbpp.observations import CountDistribution, Poisson
from torch_mbpp.observations.reporting import Reporting
from torch_mbpp.parameters import Parametrised

#: Pairs of events held at once, where each event must meet every earlier one.
PAIRS_AT_ONCE = 500_000
#: A run of each series' events, and the way to their intensities.
EventBlock = tuple[slice, Callable[[], Tensor]]


class Process(Parametrised):
    """A point process made of a kernel and an exogenous function.

    Methods that take a batch read its drivers. Those that take a grid need them bound by :meth:`on` first. Neither
    kind checks values, and per-series parameters must line up with the series.

    Attributes:
        branching: A factor r(t) on all offspring, or ``None``; ``background`` is a factor b(t) on the outside events.
        reporting: How events become the counts that are seen; ``None`` if exactly.
    """

    # Subclasses hold them as submodules or as properties.
    kernel: Kernel
    exogenous: Exogenous

    #: Hand-written derivatives and compiled loops hold. A subclass that overrides the mathematics loses it.
    has_fast_paths: ClassVar[bool] = False

    def __init__(self) -> None:
        super().__init__()
        self.branching: Modulation | None = None
        self.background: Modulation | None = None
        self.reporting: Reporting | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for definition in ("predict", "expected", "event_blocks"):
            drop_outdated(cls, Process, definition, ["has_fast_paths"])

    @property
    def branching_ratio(self) -> Tensor:
        """The expected number of an event's direct offspring: a scalar or ``(series,)``."""
        return self.kernel.branching_ratio

    @property
    def cluster_size(self) -> Tensor:
        """The total response to one outside event, itself included: 1/(1 − n), and infinite from n = 1 up."""
        ratio = self.branching_ratio
        return torch.where(ratio < 1, 1 / (1 - torch.where(ratio < 1, ratio, 0)), torch.inf)

    @property
    def is_discrete(self) -> bool:
        """Whether it is a recursion on counts, with a kernel that means nothing between whole lags."""
        return False

    @property
    def needs_filter(self) -> bool:
        """Whether even its mean counts come from the filter: with a moving branching ratio, a drift or reporting."""
        return not (self.branching is None and self.reporting is None and drift_in(self.background) is None)

    def on(self, batch: Batch) -> Self:
        """A view that holds the batch's drivers."""
        return self.given(drivers=batch.inputs, validate=False) if batch.inputs else self

    def predict(
        self,
        batch: Batch,
        endogenous: bool = False,
        *,
        conditional: bool = False,
        dispersion: Tensor | float = 0.0,
        eps: float = 1e-9,
    ) -> CountDistribution:
        """The distribution of each count of the batch, ``(series, intervals)``.

        Args:
            batch: Counts.
            endogenous: The counts are offspring alone.
            conditional: Given the batch's earlier counts, as in a Hawkes process. Otherwise Poisson about the mean.
            dispersion: With ``conditional``, the events' extra variance per unit of their mean.
            eps: The least conditional mean.
        """
        if conditional or batch.events is not None:
            raise InputError(f"{type(self).__name__} cannot predict that. Use an MBPP, and counts per interval.")
        return Poisson(self.on(batch).expected(batch.grid, endogenous)[:, batch.grid.lead :].expand_as(batch.counts))

    def expected(self, grid: Grid, endogenous: bool = False, events: Impulses | None = None) -> Tensor:
        """The compensator's increase over each interval of ``grid``, given the ``events`` if it depends on them."""
        raise NotImplementedError

    def event_blocks(self, batch: Batch, endogenous: bool = False) -> list[EventBlock]:
        """The intensity at a batch's events, in blocks that are each worked out in bounded memory."""
        raise NotImplementedError

    def source_terms(self, grid: Grid) -> list[Term]:
        """The outside events, as the model's method takes them."""
        return modulated(self, self.exogenous.source_terms(grid), grid)

    def kernel_mass(self, grid: Grid) -> Tensor:
        """Direct offspring per event within each series' length, ``(1 or series, 1)``."""
        return self.kernel.as_curve().integral(grid.end)

    def linearise(self, batch: Batch, endogenous: bool, leaves: Sequence[Tensor], kernel_leaves: int) -> Linearisation:
        """Expected counts on the batch's grid, and their derivatives by ``leaves``.

        The first ``kernel_leaves`` determine the kernel.
        """
        grid = batch.grid
        mean = self.expected(grid, endogenous).expand(len(leaves[0]), grid.size)
        return Linearisation(mean.detach(), torch.stack(row_jacobian(mean, leaves)), None)

    def at_level(self, level: int | None) -> Self:
        """A view at one fixed resolution (``None``: a cheap one to search at), which reads nothing from the device."""
        return self

    def needed_levels(self, grid: Grid) -> Tensor | None:
        """Each series' resolution for full accuracy: 0 where the searching one suffices, ``None`` if it always does."""
        return None

    def _attach(self, branching: Modulation | None, background: Modulation | None, reporting: Reporting | None) -> None:
        parts = {"branching": branching, "background": background, "reporting": reporting}
        for (name, part), kind in zip(parts.items(), (Modulation, Modulation, Reporting), strict=True):
            if not isinstance(part, kind | None):
                raise InputError(f"{name} must be a {kind.__name__} or None, not {type(part).__name__}.")
            setattr(self, name, part)
        drift_in(branching), drift_in(background), shared_drift(self), has_recent_depletion(branching)
        if background is not None and any(isinstance(part, Depletion) for part in background.parametrised_parts()):
            raise InputError("Depletion lowers the branching ratio. Give it as branching=, not as background=.")


def modulated(model: Process, terms: list[Term], grid: Grid, timed: bool = False) -> list[Term]:
    """With the background's factor on the outside events: by interval, or if ``timed`` in steps of its own."""
    if model.background is None:
        return terms
    cells = model.background.cells(grid) if timed else grid
    masses = model.background.log_factor(cells).exp() * cells.widths
    factor = Steps(cells.edges, masses, None) if timed else Counts(masses)
    return [
        replace(term, source=source, is_formula=True)
        for term in terms
        for source in ([term.source] if term.inherited or term.is_known else multiply(term.source, factor, grid))
    ]


def refuse_drift(model: Process) -> None:
    refuse_recent_depletion(model.branching, "an intensity at event times")
    if drift_in(model.branching) is not None or drift_in(model.background) is not None:
        raise InputError(
            "A drift is followed by the filter, which reads counts, so the model has no intensity at event times. "
            "Count the events into short intervals, with --interval, and fit an MBPP."
        )


def events_of(batch: Batch) -> Impulses:
    if batch.events is None:
        raise InputError("The batch holds counts, not event times. Make it from Panel.from_events.")
    return batch.events


def blocks_of(events: Impulses, partners: int) -> list[slice]:
    rows, count = events.times.shape
    size = max(1, PAIRS_AT_ONCE // (rows * partners))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def grid_through(times: Tensor, window: Grid) -> Grid:
    """A grid whose inner edges are ``times``."""
    rows = max(len(times), len(window.end))
    end = window.end.expand(rows, 1)
    return Grid(torch.cat([torch.zeros_like(end), times.expand(rows, -1), end], dim=1), 0, False, None)
