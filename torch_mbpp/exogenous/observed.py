"""Exogenous functions that are data: counts per interval, or event times."""

from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid, even_spacing
from torch_mbpp._core.sources import Counts, Impulses, Observation, Steps, Term
from torch_mbpp._core.tensors import as_rows, as_tensor, check_counts, check_edges, check_times, common_rows, refuse
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous


class Driver(Exogenous):
    """Observed outside events, given with each call or batch as ``drivers={name: ...}``, as counts or as times."""

    def __init__(self, name: str = "immigrants") -> None:
        super().__init__()
        self.name = name
        self._held: Observation | None = None

    def extra_repr(self) -> str:
        return repr(self.name)

    def _driver_names(self) -> tuple[str, ...]:
        return (self.name,)

    def _as_observation(self, name: str, value: Any) -> Observation:
        return as_observation(value, f"Driver {name!r}")

    def _observation(self) -> Observation | None:
        if self.name in self._drivers:
            return self._drivers[self.name]
        return self._held if self._held is None or self._rows is None else self._held.take(self._rows)

    def _observed_rows(self) -> dict[str, int]:
        seen = self._observation()
        if seen is None or not (seen.rows > 1 or (isinstance(seen, Counts) and seen.batched)):
            return {}
        return {f"driver {self.name!r}": seen.rows}

    def _terms(self, grid: Grid) -> list[Term]:
        seen = self._observation()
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
        self._held = held = _checked_counts(counts, "LHPP counts")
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


def as_observation(value: Any, name: str) -> Observation:
    """A driver as users give it: counts on the call's intervals, or an LHPP or MultiImpulse that holds data."""
    if isinstance(value, Observation):
        return value
    if isinstance(value, Exogenous):
        if not isinstance(value, Driver) or value._held is None:
            raise InputError(f"{name} must be counts, or an LHPP or MultiImpulse that holds data, not {value!r}.")
        return value._held
    return _checked_counts(value, name)


def checked_impulses(times: Any, mask: Any, name: str) -> Impulses:
    if isinstance(times, list | tuple) and times and as_tensor(times[0], name).ndim == 1:
        sequences = [as_tensor(sequence, name) for sequence in times]
        times = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True)
        if mask is None:
            mask = torch.nn.utils.rnn.pad_sequence([torch.ones_like(s) for s in sequences], batch_first=True)
    padded = as_rows(times, name)
    present: Tensor = torch.ones_like(padded) if mask is None else as_rows(mask, "mask").to(padded)
    if present.shape != padded.shape:
        raise InputError(f"mask must have the shape of {name}, {tuple(padded.shape)}, not {tuple(present.shape)}.")
    padded = torch.where(present > 0, padded, 0)
    check_times(padded, name)
    if padded.shape[1] == 0:
        return Impulses(padded.new_zeros(len(padded), 1), padded.new_zeros(len(padded), 1))
    return Impulses(padded, (present > 0).to(padded.dtype))


def _checked_counts(value: Any, name: str) -> Counts:
    tensor = as_tensor(value, name)
    counts = as_rows(tensor, name)
    check_counts(counts, name)
    remedy = "A missing value is not zero: fill it in, or put the data in a Panel, which has a policy for that."
    refuse(counts.isnan(), counts, f"{name} must have no missing values", remedy)
    return Counts(counts, batched=tensor.ndim == 2)
