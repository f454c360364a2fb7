"""A factor on each event's offspring that follows its mark."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.sources import Impulses, MarkedEvents
from torch_mbpp._core.tensors import as_tensor, constant
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.errors import InputError
from torch_mbpp.parameters import Bounds, Domain, Parametrised, Real

MarkKind = Literal["size", "magnitude"]
_MOST_VALUES = 512
#: Beyond this range, exp(β·mark) could overflow within the search for β.
_WIDEST_MAGNITUDES = 50.0


class Marks(Parametrised):
    """g ∝ (1 + mark)^β for sizes, such as followers, or exp(β·mark) for magnitudes.

    An event has g times the kernel's offspring. The mean of g is 1, so the branching ratio is still that of an average
    event. The mean is over ``sample``, or without one over each series' own marks. Those at time 0 are then left out,
    since the post that starts a cascade is no typical event.

    Args:
        kind: ``"size"`` or ``"magnitude"``.
        beta: 0 if marks do not matter.
        sample: Typical marks, from which simulations and forecasts draw. More than 512 distinct ones are merged into
            narrow bins. A fit whose series share or pool the kernel takes all their marks, unless this is given.
        shares: How common each of ``sample`` is; equally by default.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> Marks("size", beta=1.0, sample=[0, 2])([0, 2, 9]).round(decimals=6).tolist()
        [0.5, 1.5, 5.0]
    """

    domains: ClassVar[Mapping[str, Domain]] = {"beta": Real(search=(-10.0, 10.0), typical=(0.0, 1.0))}

    def __init__(
        self,
        kind: MarkKind = "size",
        beta: Any = 0.5,
        sample: Any = None,
        shares: Any = None,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(beta=beta, frozen=frozen, bounds=bounds)
        if kind not in get_args(MarkKind):
            raise InputError(f"kind must be one of {list(get_args(MarkKind))}, not {kind!r}.")
        if sample is None and shares is not None:
            raise InputError("shares say how common each of sample is, but there is no sample. Give it.")
        self.kind = kind
        self.sample: list[float] | None = None
        self.shares: list[float] | None = None
        if sample is not None:
            self.set_sample(sample, shares)

    def extra_repr(self) -> str:
        return ", ".join([repr(self.kind), super().extra_repr()])

    def forward(self, marks: Any) -> Tensor:
        """g for marks ``(events,)`` or ``(series, events)``. Without a ``sample`` they are their own."""
        given = as_tensor(marks, "marks").to(self.device, self.dtype)
        self.check(given.detach().cpu().numpy())
        rows = torch.atleast_2d(given)
        factors = self.weigh(MarkedEvents(torch.ones_like(rows), torch.ones_like(rows), marks=rows)).sizes
        return factors if given.ndim == 2 or self.values()["beta"].ndim else factors.reshape(given.shape)

    def weigh(self, events: Impulses) -> Impulses:
        """The events as parents: each one's size is its g."""
        levels = self.levels(events)
        logs = self._columns()["beta"] * levels - self.log_mean(events)
        return Impulses(events.times, events.sizes * torch.where(events.sizes > 0, logs, 0).exp())

    def levels(self, events: Impulses) -> Tensor:
        """What β multiplies, for each event."""
        if not isinstance(events, MarkedEvents):
            raise InputError(
                "The model has marks, but the events have none. Give them as Panel.from_events(..., marks=), "
                "or with --marks."
            )
        return self._level(events.marks)

    def log_mean(self, events: Impulses) -> Tensor:
        """The logarithm of the mean of exp(β·level) over the typical marks, ``(1 or series, 1)``."""
        if self.sample is None:
            levels, later = self.levels(events), events.sizes * (events.times > 0)
            shares = torch.where(later.any(1, keepdim=True), later, events.sizes)
            shares = torch.where(shares.any(1, keepdim=True), shares, 1)
        else:
            levels, shares = self._level(constant([self.sample], events.times)), constant([self.shares], events.times)
        logs = self._columns()["beta"] * levels + (shares / shares.sum(1, keepdim=True)).log()
        return logs.logsumexp(1, keepdim=True)

    def check(self, marks: np.ndarray) -> None:
        """Refuse marks that are not of this kind."""
        if not np.isfinite(marks).all():
            raise InputError("Every mark must be a finite number. Fill in those that are missing.")
        if marks.size and self.kind == "size" and marks.min() < 0:
            raise InputError(f"A size cannot be negative, but a mark is {marks.min():g}. Use the kind 'magnitude'.")
        if marks.size and self.kind == "magnitude" and np.ptp(marks) > _WIDEST_MAGNITUDES:
            raise InputError(
                f"Marks from {marks.min():g} to {marks.max():g} are too far apart for magnitudes, which are "
                "logarithms. Use the kind 'size', or rescale them."
            )

    def set_sample(self, sample: Any, shares: Any = None) -> None:
        """Say which marks are typical, as the constructor's arguments do."""
        marks = Ragged.of(sample, "sample").values
        weights = np.ones_like(marks) if shares is None else Ragged.of(shares, "shares").values
        if not len(marks) or weights.shape != marks.shape or not (np.isfinite(weights) & (weights > 0)).all():
            raise InputError("sample needs at least one mark, and shares a number above 0 for each.")
        self.check(marks)
        values, index = np.unique(marks, return_inverse=True)
        if len(values) > _MOST_VALUES:
            levels = np.log1p(marks) if self.kind == "size" else marks
            bins = np.rint((levels - levels.min()) / np.ptp(levels) * (_MOST_VALUES - 1))
            index = np.unique(bins, return_inverse=True)[1]
            means = np.bincount(index, weights * levels) / np.bincount(index, weights)
            values = np.expm1(means) if self.kind == "size" else means
        self.sample, self.shares = values.tolist(), np.bincount(index, weights).tolist()

    def _level(self, marks: Tensor) -> Tensor:
        return marks.log1p() if self.kind == "size" else marks


def typical_marks(times: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Those after time 0, if there are any."""
    return marks[times > 0] if (times > 0).any() else marks


def likely_kind(marks: np.ndarray) -> MarkKind:
    """Sizes are never negative, and are whole numbers or far apart."""
    is_narrow = len(marks) > 0 and np.ptp(marks) <= 12 and (marks % 1 != 0).any()
    return "magnitude" if is_narrow or (marks < 0).any() else "size"
