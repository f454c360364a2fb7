"""What belongs to one stream alone."""

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.sources import Impulses
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous, require_exogenous
from torch_mbpp.kernels import Kernel
from torch_mbpp.modulation import Marks, Modulation
from torch_mbpp.modulation.drift import drift_in
from torch_mbpp.modulation.population import Depletion
from torch_mbpp.observations.reporting import Reporting
from torch_mbpp.processes.base import Process, modulated


class Stream(Process):
    """A stream's outside events, its factors and its reporting. ``branching`` scales the offspring that it receives."""

    def __init__(
        self,
        exogenous: Exogenous,
        branching: Modulation | None = None,
        background: Modulation | None = None,
        reporting: Reporting | None = None,
        marks: Marks | None = None,
    ) -> None:
        super().__init__()
        self.exogenous = require_exogenous(exogenous, "Each stream's exogenous")
        self._follow(exogenous)
        self._attach(branching, background, reporting)
        if not isinstance(marks, Marks | None):
            raise InputError(f"marks must be a Marks, not {type(marks).__name__}. The data's go in the Panel.")
        self.marks = marks
        if drift_in(branching) is not None or drift_in(background) is not None:
            raise InputError("Coupled streams cannot have a Drift. Use Harmonics or Covariates, or fit each alone.")
        for part in self.parametrised_parts():
            if isinstance(part, Depletion):
                raise InputError("Coupled streams cannot have Depletion. Leave it out, or fit each stream alone.")
            if isinstance(part, Kernel):
                raise InputError("Coupled streams start at time 0, so they take no SteadyPast or ObservedPast.")

    def parents(self, events: Impulses) -> Impulses:
        """Its events, each with the size by which its offspring in every stream are scaled."""
        return events if self.marks is None else self.marks.weigh(events)

    def timed_terms(self, window: Grid) -> list[Term]:
        """The outside events where times matter, not intervals."""
        return modulated(self, self.exogenous.source_terms(window), window, timed=True)
