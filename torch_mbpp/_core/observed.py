"""Observed drivers, from the forms that users give them in."""

from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torch_mbpp._core.sources import Counts, Impulses, MarkedEvents, Observation, Steps
from torch_mbpp._core.tensors import as_rows, as_tensor, check_counts, check_times, common_rows, refuse
from torch_mbpp.errors import InputError

#: The names under which a batch gives a model the counts before time 0, and marks the series that have none.
PAST, PAST_IMMIGRANTS, NO_PAST = "(past)", "(past immigrants)", "(no past)"


@runtime_checkable
class HoldsObservation(Protocol):
    """An exogenous function that is data, such as an LHPP."""

    def observation(self) -> Observation | None: ...


def as_observation(value: Any, name: str, signed: bool = False) -> Observation:
    """Counts on the call's intervals, or an LHPP or MultiImpulse that holds data."""
    if isinstance(value, Observation):
        return value
    if not isinstance(value, nn.Module):
        return checked_counts(value, name, signed)
    if not isinstance(value, HoldsObservation) or (held := value.observation()) is None:
        raise InputError(f"{name} must be counts, or an LHPP or MultiImpulse that holds data, not {value!r}.")
    return held


def in_equal_steps(values: Any, ends: Any, name: str) -> Steps:
    """Steps whose rates are ``values``, of any sign, over equal parts of the time up to each of ``ends``."""
    rates = checked_counts(values, name, signed=True).counts.double()
    last = as_tensor(ends, "end").to(rates).reshape(-1, 1)
    common_rows(**{name: len(rates), "end": len(last)})
    edges = last * torch.arange(rates.shape[1] + 1).to(rates) / rates.shape[1]
    edges[:, -1:] = last
    return Steps(edges, rates * edges.diff(), None)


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


def with_marks(events: Impulses, marks: Any) -> MarkedEvents:
    """``marks`` come in the form that the events' times came in."""
    if isinstance(marks, list | tuple) and marks and as_tensor(marks[0], "marks").ndim == 1:
        sequences = [as_tensor(sequence, "marks") for sequence in marks]
        if len(sequences) != events.rows or any(
            len(s) < n for s, n in zip(sequences, events.sizes.sum(1), strict=True)
        ):
            raise InputError("marks must have a value for each event.")
        marks = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True)
    padded = as_rows(marks, "marks").to(events.times)
    if not padded.shape[1] and not events.sizes.any():
        padded = torch.zeros_like(events.times)
    if padded.shape != events.times.shape:
        raise InputError(
            f"marks must have the shape of events, {tuple(events.times.shape)}, not {tuple(padded.shape)}."
        )
    return MarkedEvents(events.times, events.sizes, marks=torch.where(events.sizes > 0, padded, 0))


def checked_counts(value: Any, name: str, signed: bool = False) -> Counts:
    tensor = as_tensor(value, name)
    counts = as_rows(tensor, name)
    check_counts(counts.abs() if signed else counts, name)
    remedy = "A missing value is not zero: fill it in, or put the data in a Panel, which has a policy for that."
    refuse(counts.isnan(), counts, f"{name} must have no missing values", remedy)
    return Counts(counts, batched=tensor.ndim == 2)
