"""The Hawkes process, for event times."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.observed import checked_impulses, with_marks
from torch_mbpp._core.sources import Impulses, locate, pick, total_by_interval
from torch_mbpp._core.tensors import running_total
from torch_mbpp._core.terms import Term, anywhere, scored_masses, scored_rate, total_masses, weighted_sum
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Imports
from torch_mbpp.exogenous.base import Exogenous, require_exogenous, require_one_kernel
from torch_mbpp.kernels import Kernel
from torch_mbpp.modulation import Marks, Modulation
from torch_mbpp.modulation.base import cut_at
from torch_mbpp.parameters.calls import at_times
from torch_mbpp.processes._accuracy import check_own_functions
from torch_mbpp.processes._children import children_solver, excitation_by_scan, excitation_by_table, is_scanned
from torch_mbpp.processes.base import EventBlock, Process, blocks_of, events_of, grid_through, modulated, refuse_drift

_FEW_EVENTS = 100


class Hawkes(Process):
    """λ(t) = s(t) + Σ φ(t − tᵢ), over the events before t. An event does not excite another at the same time.

    With ``endogenous=True`` the events are the offspring alone, and the immigrants that s describes are parents too:
    λ(t) = (φ∗s)(t) + Σ φ(t − tᵢ). Fit it to :meth:`Panel.from_events` with :class:`~torch_mbpp.PPLLLoss`.

    With the factors ``branching`` r and ``background`` b, λ(t) = b(t)·s(t) + r(t)·Σ φ(t − tᵢ). With
    :class:`~torch_mbpp.Marks`, each φ is scaled by the g of its event's mark.

    Example:
        >>> import torch_mbpp as mb
        >>> model = Hawkes(mb.ExponentialKernel(kappa=0.5, theta=1.0), mb.Constant(rate=2.0))
        >>> model([1.0, 2.0], events=[1.0]).round(decimals=4).tolist()
        [2.0, 2.1839]
    """

    has_fast_paths = True

    def __init__(
        self,
        kernel: Kernel,
        exogenous: Exogenous,
        *,
        branching: Modulation | None = None,
        background: Modulation | None = None,
        marks: Marks | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise InputError(f"kernel must be a Kernel, such as ExponentialKernel(), not {type(kernel).__name__}.")
        self.kernel, self.exogenous = kernel, require_exogenous(exogenous, "exogenous")
        self._follow(kernel)
        self._searching = False
        require_one_kernel(kernel, exogenous)
        if any(isinstance(part, Imports) and part.background is not None for part in exogenous.modules()):
            raise InputError("A Hawkes process takes no background beside its immigrants. Count the events instead.")
        self._attach(branching, background, None)
        if not isinstance(marks, Marks | None):
            raise InputError(f"marks must be a Marks or None, not {type(marks).__name__}. The data's go in the Panel.")
        self.marks = marks

    def forward(self, times: Any, events: Any, mask: Any = None, endogenous: bool = False, **given: Any) -> Tensor:
        """The intensity."""
        return self.intensity(times, events, mask, endogenous, **given)

    def intensity(self, times: Any, events: Any, mask: Any = None, endogenous: bool = False, **given: Any) -> Tensor:
        """λ(t) given the events.

        Args:
            times: A scalar, ``(points,)`` or ``(series, points)``.
            events: ``(events,)``, a list of such sequences, or padded ``(series, events)``.
            mask: For padded events, true where there is one.
            endogenous: See the class.
            given: ``rows``, ``parameters`` and ``drivers``, as in :meth:`given`; and for a model with marks, the
                events' ``marks``, in the form of ``events``.
        """
        view, parents, sizes = self._with_history(events, mask, given)
        return at_times(view, times, partial(view._intensity_at_edges, parents, endogenous), **sizes)

    def compensator(self, times: Any, events: Any, mask: Any = None, endogenous: bool = False, **given: Any) -> Tensor:
        """Λ(t), the integral of λ from 0. Arguments as for :meth:`intensity`."""
        view, parents, sizes = self._with_history(events, mask, given)
        return at_times(view, times, lambda grid: running_total(view.expected(grid, endogenous, parents)), **sizes)

    def parents(self, events: Impulses) -> Impulses:
        """The events, each with the size by which its offspring are scaled."""
        return events if self.marks is None else self.marks.weigh(events)

    def _intensity_at_edges(self, events: Impulses, endogenous: bool, grid: Grid) -> Tensor:
        excited = children_solver(self.kernel, grid).excitation(self.parents(events))
        outside, children = self._outside_rates(self.source_terms(grid), grid, endogenous)
        return outside + (excited + children) * self._ratio_at(grid.edges, grid, events)

    def _with_history(self, events: Any, mask: Any, given: dict[str, Any]) -> tuple[Self, Impulses, dict[str, int]]:
        parents = checked_impulses(events, mask, "events")
        if (marks := given.pop("marks", None)) is not None:
            if self.marks is None:
                raise InputError("marks were given, but the model has none. Build it with marks=Marks().")
            parents = with_marks(parents, marks)
            self.marks.check(parents.marks[parents.sizes > 0].detach().cpu().numpy())
        parents = parents.to(self.device, self.dtype)
        return self.given(**given), parents, {"events": parents.rows} if parents.rows > 1 else {}

    def source_terms(self, grid: Grid) -> list[Term]:
        refuse_drift(self)
        return modulated(self, self.exogenous.source_terms(grid), grid, timed=True)

    def _outside_rates(self, terms: list[Term], grid: Grid, endogenous: bool) -> tuple[Tensor, Tensor]:
        """At each edge: the rate of the outside events that are scored, and of the offspring that no event explains."""
        inherited = scored_rate(terms, grid, endogenous=True) + torch.zeros_like(grid.edges)
        if not endogenous:
            return scored_rate(terms, grid, endogenous) - inherited, inherited
        solver = children_solver(self.kernel, grid)
        children = weighted_sum(terms, [solver.excitation(term.source) for term in terms])
        return torch.zeros_like(inherited), children + inherited

    def _ratio_at(self, times: Tensor, window: Grid, events: Impulses) -> Tensor | float:
        """The factor r just before each time."""
        if self.branching is None:
            return 1.0
        cells = self.branching.cells(window)
        index = locate(cells.edges, times.clamp_min(torch.finfo(times.dtype).tiny)).clamp_max(cells.size - 1)
        logs = pick(self.branching.log_factor(cells), index)
        if (fall := self.branching.fall_per_event(cells)) is not None:
            ordered, order = events.times.sort()
            logs = logs - pick(fall, index) * pick(running_total(pick(events.sizes, order)), locate(ordered, times) + 1)
        return logs.exp()

    def at_level(self, level: int | None) -> Self:
        view = self.given(validate=False)
        view._searching = level is None
        return view

    def needed_levels(self, grid: Grid) -> Tensor | None:
        """A search on a table of the kernel is followed by exact steps."""
        check_own_functions(self.kernel, self.exogenous, grid)
        return None if self.kernel.is_exponential else torch.ones(1, dtype=torch.int64, device=self.device)

    def event_blocks(self, batch: Batch, endogenous: bool = False) -> list[EventBlock]:
        events, at_events = events_of(batch), self.on(batch)._intensity_at_events
        blocks = [slice(None)] if is_scanned(self.kernel, events) else blocks_of(events, events.times.shape[1])
        return [(block, partial(at_events, events, block, batch.grid, endogenous)) for block in blocks]

    def _intensity_at_events(self, events: Impulses, block: slice, window: Grid, endogenous: bool) -> Tensor:
        times = events.times[:, block]
        if is_scanned(self.kernel, events):
            excited = excitation_by_scan(self.kernel, self.parents(events), window.end)
        else:
            lags = times[..., None] - events.times[:, None, : block.stop]
            if self.marks is not None:
                excited = (
                    self.kernel.as_curve().density(lags) * self.parents(events).sizes[:, None, : block.stop]
                ).sum(2)
            elif self._searching and events.times.shape[1] > _FEW_EVENTS:
                excited = excitation_by_table(self.kernel, lags, window.end)
            else:
                excited = self.kernel.as_curve().density(lags).sum(2)
        terms = anywhere(self.source_terms(window), window)
        outside, children = self._outside_rates(terms, grid_through(times, window), endogenous)
        return outside[:, 1:-1] + (excited + children[:, 1:-1]) * self._ratio_at(times, window, events)

    def expected(self, grid: Grid, endogenous: bool = False, events: Impulses | None = None) -> Tensor:
        if events is None:
            raise InputError("A Hawkes process expects counts only given its event times. For counts, use an MBPP.")
        terms = self.source_terms(grid)
        if self.branching is None:
            return self._unmodulated(terms, grid, endogenous, events)
        # Within a cell r is constant. It may fall at each event.
        depletes = self.branching.fall_per_event(grid) is not None
        cells = cut_at(grid, [*self.branching.jumps(grid), *([events.times] if depletes else [])])
        terms, ends = anywhere(terms, grid), cells.edges[:, 1:]
        outside = total_masses([term for term in terms if not (endogenous or term.inherited)], cells)
        offspring = self._unmodulated(terms, cells, endogenous, events) - outside
        total = outside + offspring * self._ratio_at(ends, grid, events)
        return total_by_interval(total, locate(grid.edges, ends).clamp_min(0), grid.size)

    def _unmodulated(self, terms: list[Term], grid: Grid, endogenous: bool, events: Impulses) -> Tensor:
        solver, events = children_solver(self.kernel, grid), self.parents(events)
        if not endogenous:
            return solver.offspring(events) + scored_masses(terms, grid, endogenous)
        return (
            solver.offspring(events)
            + weighted_sum(terms, [solver.offspring(term.source) for term in terms])
            + scored_masses(terms, grid, endogenous)
        )
