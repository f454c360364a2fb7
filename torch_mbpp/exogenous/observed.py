"""Exogenous functions that are data: counts per interval, or event times."""

from typing import Any

import torch

from torch_mbpp._core.grid import Grid, even_spacing
from torch_mbpp._core.observed import checked_counts, checked_impulses
from torch_mbpp._core.sources import Counts, Observation, Steps
from torch_mbpp._core.tensors import as_rows, check_edges, common_rows
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous


class Driver(Exogenous):
    """Observed outside events, given with each call or batch as ``drivers={name: ...}``, as counts or as times."""

    def __init__(self, name: str = "immigrants", *, held: Observation | None = None) -> None:
        super().__init__()
        self.name = name
        self._held = held

    def extra_repr(self) -> str:
        return repr(self.name)

    def _driver_names(self) -> tuple[str, ...]:
        return (self.name,)

    def observation(self) -> Observation | None:
        """The data of this call, or else those that it holds."""
        if self.name in self._drivers:
            return self._drivers[self.name]
        return self._held if self._held is None or self._rows is None else self._held.take(self._rows)

    def _observed_rows(self) -> dict[str, int]:
        seen = self.observation()
        if seen is None or not (seen.rows > 1 or (isinstance(seen, Counts) and seen.batched)):
            return {}
        return {f"driver {self.name!r}": seen.rows}

    def source_terms(self, grid: Grid) -> list[Term]:
        seen = self.observation()
        if seen is None:
            raise InputError(
                f"The model needs the driver {self.name!r}, but was given {list(self._drivers) or 'none'}. "
                f"Pass drivers={{{self.name!r}: ...}} with the call or the data."
            )
        seen = seen.to(self.device, self.dtype)
        if isinstance(seen, Steps):
            seen = seen.aligned_with(grid)
        elif isinstance(seen, Counts):
            if seen.counts.shape[1] != grid.size - grid.lead:
                raise InputError(
                    f"Driver {self.name!r} has {seen.counts.shape[1]} counts for {grid.size - grid.lead} intervals. "
                    "Give one count per interval, or give it edges of its own as LHPP(edges, counts)."
                )
            seen = Counts(torch.nn.functional.pad(seen.counts, (grid.lead, 0))) if grid.lead else seen
        return [self._unweighted(seen)]

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        # Held data are no buffers, so that they stay out of state_dict and keep float64; they follow the device.
        super()._apply(fn, recurse)
        if self._held is not None:
            self._held = self._held.to(self.device, torch.float64)
        return self


class LHPP(Driver):
    """The latent homogeneous Poisson process: observed counts, each spread evenly over its interval.

    The rate is 0 outside ``edges``. Without data, it reads the driver called ``name`` from each call.

    Args:
        edges: ``(intervals + 1,)`` or ``(series, intervals + 1)``. Without them, the counts lie on the intervals of
            the call.
        counts: ``(intervals,)`` or ``(series, intervals)``.
        name: The key under which ``drivers=`` gives or replaces the data.
    """

    def __init__(self, edges: Any = None, counts: Any = None, *, name: str = "immigrants") -> None:
        super().__init__(name)
        if counts is None and edges is not None:
            raise InputError("LHPP was given edges but no counts. Give both, or neither and pass drivers= per call.")
        if counts is None:
            return
        self._held = held = checked_counts(counts, "LHPP counts")
        if edges is not None:
            cuts = as_rows(edges, "LHPP edges").to(held.counts.device)
            check_edges(cuts, "LHPP edges")
            common_rows(edges=len(cuts), counts=len(held.counts))
            if cuts.shape[1] != held.counts.shape[1] + 1:
                raise InputError(
                    f"LHPP needs one more edge than counts, but got {cuts.shape[1]} edges "
                    f"and {held.counts.shape[1]} counts."
                )
            self._held = Steps(cuts, held.counts, even_spacing(cuts)[1])


class MultiImpulse(Driver):
    """Outside events at observed times: s(t) = Σ δ(t − tᵢ).

    Args:
        times: ``(events,)``, a list of such sequences, one per series, or padded ``(series, events)``.
            Without them, it reads the driver called ``name`` from each call.
        mask: For padded times, true where there is an event.
        name: The key under which ``drivers=`` gives or replaces the data.
    """

    def __init__(self, times: Any = None, mask: Any = None, *, name: str = "immigrants") -> None:
        super().__init__(name)
        if times is not None:
            self._held = checked_impulses(times, mask, "MultiImpulse times")
