"""Simulated sequences, and the ways of observing them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.tensors import as_tensor, check_edges
from torch_mbpp.data import Panel
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import LHPP, MultiImpulse
from torch_mbpp.simulation._draws import Events, joined
from torch_mbpp.simulation._factors import Factors

if TYPE_CHECKING:
    import pandas as pd

Part = Literal["all", "immigrants", "offspring"]
#: How each scenario of the paper sees immigrants (``None``: mixed in with the rest) and offspring.
SCENARIOS = {
    "A": (None, "times"),
    "B": ("times", "times"),
    "C": ("counts", "times"),
    "D": (None, "counts"),
    "E": ("times", "counts"),
    "F": ("counts", "counts"),
}


class Realisation:
    """Sequences of events on [0, ``end``], as :func:`simulate` returns them.

    Attributes:
        factors: For a modulated model, the paths that were used: ``edges``, and the factors ``branching`` and
            ``background`` between them, each with a row per series. Depletion is not in them.
    """

    def __init__(
        self,
        immigrants: Events,
        offspring: Events,
        end: np.ndarray,
        factors: Factors | None = None,
        marks: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.factors, self._marks = factors, marks or {}
        self._parts = {"immigrants": immigrants, "offspring": offspring}
        self.end = torch.from_numpy(end.copy())

    def __len__(self) -> int:
        return len(self.end)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(events.times)} {name}" for name, events in self._parts.items())
        return f"Realisation({len(self)} series, {sizes})"

    @cached_property
    def times(self) -> list[Tensor]:
        """Each series' events, sorted."""
        return self._split("all")

    @cached_property
    def immigrants(self) -> list[Tensor]:
        """Each series' outside events, sorted."""
        return self._split("immigrants")

    @cached_property
    def offspring(self) -> list[Tensor]:
        """Each series' other events, sorted."""
        return self._split("offspring")

    @cached_property
    def marks(self) -> list[Tensor]:
        """The mark of each of :attr:`times`, if the model has marks."""
        if not self._marks:
            raise InputError("The model that was simulated has no marks. Build it with marks=Marks(sample=...).")
        series, times = self._events("all")
        marks = np.concatenate([self._marks[part] for part in self._parts])[np.lexsort((times, series))]
        return list(torch.from_numpy(marks).split(np.bincount(series, minlength=len(self)).tolist()))

    def counts(self, edges: Any, part: Part = "all") -> Tensor:
        """Events in each interval (a, b], ``(series, intervals)``. An event at time 0 is in the first."""
        cuts = self._checked_edges(edges)
        series, times = self._events(part)
        index = np.searchsorted(cuts, np.maximum(times, np.finfo(float).tiny)) - 1
        inside = (index >= 0) & (index < len(cuts) - 1)
        flat = np.bincount((series * (len(cuts) - 1) + index)[inside], minlength=len(self) * (len(cuts) - 1))
        return torch.from_numpy(flat.reshape(len(self), -1)).double()

    def observe(self, scenario: str, edges: Any = None, immigrant_edges: Any = None) -> Panel:
        """The data of one of the paper's scenarios, ready for :func:`~torch_mbpp.fit`.

        Args:
            scenario: A and D mix all events; B and E have the immigrants' times; C and F have their counts.
                In A to C the other events are times, and in D to F counts.
            edges: The intervals of whatever is counted.
            immigrant_edges: Other intervals for the immigrants' counts.
        """
        if scenario not in SCENARIOS:
            raise InputError(f"scenario must be one of {list(SCENARIOS)}, not {scenario!r}.")
        outside, rest = SCENARIOS[scenario]
        if edges is None and (rest == "counts" or (outside == "counts" and immigrant_edges is None)):
            raise InputError(f"Scenario {scenario} counts events in intervals. Give their edges.")
        immigrants: Any = None
        if outside == "times":
            padded = self._sorted("immigrants").pad(np.arange(len(self)), int(self._sorted("immigrants").lengths.max()))
            immigrants = MultiImpulse(np.nan_to_num(padded), ~np.isnan(padded))
        elif outside == "counts" and rest == "counts" and immigrant_edges is None:
            immigrants = self.counts(edges, "immigrants")
        elif outside == "counts":
            cuts = self._checked_edges(edges if immigrant_edges is None else immigrant_edges)
            immigrants = LHPP(cuts, self.counts(cuts, "immigrants"))
        part: Part = "all" if outside is None else "offspring"
        if rest == "times":
            marks = self.marks if self._marks else None
            return Panel.from_events(self._sorted(part), self.end.numpy(), marks=marks, immigrants=immigrants)
        return Panel(self.counts(edges, part), self._checked_edges(edges), immigrants=immigrants)

    def to_frame(self) -> "pd.DataFrame":
        """A row per event: ``id``, ``time``, whether it is an ``immigrant``, and any ``mark``."""
        import pandas as pd

        series, times = self._events("all")
        outside = np.arange(len(times)) < len(self._parts["immigrants"].times)
        order = np.lexsort((times, series))
        marks = {"mark": torch.cat(self.marks).numpy()} if self._marks else {}
        return pd.DataFrame({"id": series[order], "time": times[order], "immigrant": outside[order], **marks})

    def _events(self, part: Part) -> Events:
        return joined(self._chosen(part))

    def _chosen(self, part: Part) -> list[Events]:
        if part != "all" and part not in self._parts:
            raise InputError(f"part must be 'all', 'immigrants' or 'offspring', not {part!r}.")
        return list(self._parts.values()) if part == "all" else [self._parts[part]]

    def _sorted(self, part: Part) -> Ragged:
        if len(self) == 1:
            # One copy, sorted in place: with a million events, each further copy takes half as long as the sort.
            times = np.concatenate([own.times for own in self._chosen(part)])
            times.sort()
            return Ragged.from_lengths(times, np.array([len(times)]))
        series, times = self._events(part)
        return Ragged.from_lengths(times[np.lexsort((times, series))], np.bincount(series, minlength=len(self)))

    def _split(self, part: Part) -> list[Tensor]:
        ragged = self._sorted(part)
        return list(torch.from_numpy(ragged.values).split(ragged.lengths.tolist()))

    def _checked_edges(self, edges: Any) -> np.ndarray:
        cuts = as_tensor(edges, "edges").cpu().double()
        if cuts.ndim != 1:
            raise InputError(f"edges must have shape (intervals + 1,), not {tuple(cuts.shape)}.")
        check_edges(cuts, "edges")
        if cuts[-1] > self.end.min() * (1 + 1e-6):
            raise InputError(f"edges run to {cuts[-1]:g}, but the simulation ended at {self.end.min():g}. Raise end.")
        return cuts.numpy()
