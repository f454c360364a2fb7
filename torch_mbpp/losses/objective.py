"""What the fitter and Lightning ask of a loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import row_gradients, row_jacobian, second_order
from torch_mbpp._core.shortcuts import drop_outdated
from torch_mbpp._core.tensors import common_rows
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses._orphans import first_immigrant_time, warn_of_orphans
from torch_mbpp.observations import CountDistribution
from torch_mbpp.parameters import Parametrised
from torch_mbpp.parameters.module import series_sizes
from torch_mbpp.processes import MBPP, Coupled, Hawkes, Process
from torch_mbpp.processes.filter import Filter


@dataclass(frozen=True)
class Expansion:
    """A quadratic model of each series' loss. Series come last, so that the small matrices vectorise.

    Attributes:
        value: ``(series,)``, up to a constant that does not depend on the parameters.
        gradient: ``(leaves, series)``.
        curvature: ``(leaves, leaves, series)``, positive semi-definite unless ``indefinite``.
        scale: If given, all this holds for the model's counts multiplied by it, which fit better.
    """

    value: Tensor
    gradient: Tensor
    curvature: Tensor
    scale: Tensor | None = None
    indefinite: bool = False


@dataclass(frozen=True)
class Traits:
    """What a loss declares of itself.

    Attributes:
        mean_only: It sees nothing of the process but its mean.
        is_likelihood: It has a ``log_likelihood``.
        uses_method: It goes through the model's method, whose resolution may then need refining.
        lasting_scores: Its scores follow the size of the counts, which persists for as long as a burst does.
        compiled: ``(beta, shift, factor)`` if it is that multiple of a β-divergence, up to a constant; ``"events"``
            for the plain likelihood of event times.
    """

    mean_only: bool
    is_likelihood: bool
    uses_method: bool
    lasting_scores: bool
    compiled: "Compiled"


Compiled = tuple[float, float, float] | Literal["events"] | None
#: What is written for one objective, and is lost by a subclass that changes it.
SHORTCUTS = (
    "expand",
    "log_likelihood",
    "_compiled",
    "_terms_by_interval",
    "interval_scores",
    "_pieces",
    "count_sensitivity",
)


class Objective(Parametrised):
    """Base class of losses. A subclass writes ``_objective(model, batch)``, and autograd does the rest.

    Attributes:
        endogenous: Whether the data are the offspring alone, to be compared with the model's endogenous part.
        mean_only: Whether it sees nothing of the model but its expected counts. Intervals then allow for the bursts
            that the loss ignores.
    """

    endogenous: bool = False
    mean_only: ClassVar[bool] = True

    _uses_method: ClassVar[bool] = True
    _takes_streams: ClassVar[bool] = False
    _has_lasting_scores: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drop_outdated(cls, Objective, "_objective", SHORTCUTS)

    def objective(self, model: Process, batch: Batch, *, validate: bool = True) -> Tensor:
        """The loss of each series of a batch, ``(series,)``, with gradients.

        Per-series parameters must line up with the batch: pass ``model.given(rows=batch.rows)`` for part of a panel.
        Without ``validate`` nothing is checked or moved.
        """
        if not self._takes_streams and (counted := counted_streams(model, batch)):
            # Here, since that loss is made of the others.
            from torch_mbpp.losses.streams import StreamsLoss

            return StreamsLoss(dict.fromkeys(counted, self)).objective(model, batch, validate=validate)
        if not validate:
            return self._objective(model.on(batch), batch)
        batch = batch.to(model.device, model.dtype)
        common_rows(**series_sizes(model.on(batch)) | series_sizes(self), **{"the batch": len(batch)})
        self.check_data(model, batch)
        return self._objective(model.on(batch), batch)

    def check_data(self, model: Process, batch: Batch) -> None:
        """Refuse a model or data that this loss does not apply to."""

    def predict(self, model: Process, batch: Batch) -> CountDistribution:
        """The distribution that the loss expects of each count. Checks of fit and plots use it."""
        return model.predict(batch, self.endogenous)

    def filter(self, model: Process, batch: Batch) -> Filter:
        """The filter as this loss runs it, for a model that holds its drivers."""
        return Filter(model, batch, self.endogenous, None)

    def log_likelihood(self, model: Process, batch: Batch) -> Tensor | None:
        """Of each series, with all its constants, where the loss is a likelihood."""
        return None

    def traits(self, model: Process | None = None) -> Traits:
        is_likelihood = type(self).log_likelihood is not Objective.log_likelihood
        return Traits(
            self._is_mean_only(model), is_likelihood, self._uses_method, self._has_lasting_scores, self._compiled()
        )

    def footprint(self, model: Process, batch: Batch) -> int:
        """About how many numbers each array holds per series."""
        return batch.grid.size if batch.events is None else batch.events.times.shape[1]

    def expand(
        self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int, rescale: bool
    ) -> Expansion:
        """A quadratic model in ``leaves``, for a model that holds its drivers. By default it is Newton's."""
        parts = [second_order(piece(), leaves) for piece in self._pieces(model, batch)]
        value, gradient, hessian = (torch.stack(part).sum(0) for part in zip(*parts, strict=True))
        return Expansion(value, gradient, hessian, indefinite=True)

    def interval_scores(self, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> Tensor | None:
        """Each interval's part of the gradient, ``(leaves, series, intervals)``, where the loss has such parts."""
        terms = self._terms_by_interval(model, batch)
        return None if terms is None else torch.stack(row_jacobian(terms, leaves))

    def count_sensitivity(self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int) -> Tensor:
        """How each count moves the gradient, ``(leaves, series, intervals)``, where the counts are as expected."""
        counts = model.predict(batch, self.endogenous).on(batch.mask).mean.detach().requires_grad_()
        loss = self._objective(model, batch.replace(counts=counts * batch.mask))
        return -torch.stack([row_gradients(part, [counts])[0] for part in row_gradients(loss, leaves, True)])

    def _objective(self, model: Process, batch: Batch) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define _objective(self, model, batch).")

    def _is_mean_only(self, model: Process | None) -> bool:
        return self.mean_only and not isinstance(model, Hawkes)

    def _compiled(self) -> Compiled:
        return None

    def _terms_by_interval(self, model: Process, batch: Batch) -> Tensor | None:
        return None

    def _pieces(self, model: Process, batch: Batch) -> list[Callable[[], Tensor]]:
        """Parts that add up to the objective. Each is differentiated alone, which bounds the memory."""
        return [lambda: self._objective(model, batch)]


def counted_streams(model: Process, batch: Batch) -> list[str]:
    batches = model.batches_of(batch) if isinstance(model, Coupled) else {}
    return [name for name, own in batches.items() if own.events is None]


def check_counts_and_model(loss: Objective, model: Process, batch: Batch) -> None:
    if batch.events is not None:
        raise InputError(f"{type(loss).__name__} needs counts, but the data are event times. Use PPLLLoss.")
    if batch.streams and not isinstance(model, Coupled):
        raise InputError(f"The batch has the streams {list(batch.streams)}. Use Coupled, or one of batch.streams.")
    if not isinstance(model, MBPP):
        raise InputError(f"{type(loss).__name__} needs expected counts, so an MBPP, not {type(model).__name__}.")
    if loss.endogenous:
        first = first_immigrant_time(model.on(batch).source_terms(batch.grid), batch.grid)
        warn_of_orphans((batch.counts * (batch.edges[:, 1:] <= first)).sum(1), batch)
