"""What the fitter and Lightning ask of a loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import row_jacobian, second_order
from torch_mbpp._core.tensors import common_rows
from torch_mbpp.errors import InputError
from torch_mbpp.losses._orphans import first_immigrant_time, warn_of_orphans
from torch_mbpp.observations.distributions import poisson_below
from torch_mbpp.parameters import Parametrised
from torch_mbpp.parameters.calls import series_sizes
from torch_mbpp.processes import MBPP

if TYPE_CHECKING:
    from torch_mbpp.data import Batch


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


class Objective(Parametrised):
    """Base class of losses. A subclass writes ``_objective(model, batch)``, and autograd does the rest.

    Attributes:
        endogenous: Whether the data are the offspring alone, to be compared with the model's endogenous part.
    """

    endogenous: bool = False
    # Whether the loss goes through the model's method, whose resolution may then need refining.
    _uses_method: ClassVar[bool] = True
    # Whether its scores follow the size of the counts, which persists for as long as a burst does.
    _has_lasting_scores: ClassVar[bool] = False

    def objective(self, model: Parametrised, batch: "Batch") -> Tensor:
        """The loss of each series of a batch, ``(series,)``, with gradients.

        Per-series parameters must line up with the batch: pass ``model.given(rows=batch.rows)`` for part of a panel.
        """
        batch = batch.to(model.device, model.dtype)
        sizes = series_sizes(model._view(drivers=batch.drivers)) | series_sizes(self)
        common_rows(**sizes, **{"the batch": len(batch)})
        if self._uses_method or len(groups := batch._alike()) == 1:
            self._check(model, batch)
            return self._objective(model._view(drivers=batch.drivers), batch)
        # Such a loss has a faster form for regular series, which must not depend on their neighbours.
        parts = [self._view(rows).objective(model._view(rows), batch._subset(rows)) for rows in groups]
        return torch.cat(parts)[torch.cat(groups).argsort()]

    def _check(self, model: Any, batch: "Batch") -> None:
        """Refuse a model or data that this loss does not apply to."""

    def _objective(self, model: Any, batch: "Batch") -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define _objective(self, model, batch).")

    def _fits_mean_only(self, model: Any) -> bool:
        """Whether the loss sees nothing of the process but its mean."""
        return False

    def _beta_form(self) -> tuple[float, float, float] | None:
        """``(beta, shift, factor)`` if the loss is that multiple of a β-divergence, up to a constant."""
        return None

    def _footprint(self, model: Any, batch: "Batch") -> int:
        """About how many numbers each array holds per series."""
        return batch._grid.size if batch._events is None else batch._events.times.shape[1]

    def _predict(self, model: Any, batch: "Batch") -> tuple[Tensor, Tensor]:
        """The mean and variance that the loss expects of each count."""
        mean = model.compensator._counts(batch._grid, self.endogenous)[:, batch._grid.lead :].expand_as(batch.counts)
        return mean, mean

    def _probability_below(self, counts: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return poisson_below(counts, mean)

    @property
    def _is_likelihood(self) -> bool:
        return type(self)._log_likelihood is not Objective._log_likelihood

    def _log_likelihood(self, model: Any, batch: "Batch") -> Tensor | None:
        """With all its constants, where the loss is a likelihood."""
        return None

    def _scores_by_interval(self, model: Any, batch: "Batch", leaves: Sequence[Tensor]) -> Tensor | None:
        """Each interval's part of the gradient, ``(leaves, series, intervals)``, where the loss has such parts."""
        terms = self._terms_by_interval(model, batch)
        return None if terms is None else torch.stack(row_jacobian(terms, leaves))

    def _terms_by_interval(self, model: Any, batch: "Batch") -> Tensor | None:
        return None

    def _pieces(self, model: Any, batch: "Batch") -> list[Callable[[], Tensor]]:
        """Parts that add up to the objective. Each is differentiated alone, which bounds the memory."""
        return [lambda: self._objective(model, batch)]

    def _expand(
        self, model: Any, batch: "Batch", leaves: Sequence[Tensor], kernel_leaves: int, rescale: bool
    ) -> Expansion:
        """Newton's expansion."""
        parts = [second_order(piece(), leaves) for piece in self._pieces(model, batch)]
        value, gradient, hessian = (torch.stack(part).sum(0) for part in zip(*parts, strict=True))
        return Expansion(value, gradient, hessian, indefinite=True)


def check_counts_and_model(loss: Objective, model: Any, batch: "Batch") -> None:
    if batch._events is not None:
        raise InputError(f"{type(loss).__name__} needs counts, but the data are event times. Use PPLLLoss.")
    if not isinstance(model, MBPP):
        raise InputError(f"{type(loss).__name__} needs expected counts, so an MBPP, not {type(model).__name__}.")
    if loss.endogenous:
        first = first_immigrant_time(model._view(drivers=batch.drivers)._terms(batch._grid), batch._grid)
        warn_of_orphans((batch.counts * (batch.edges[:, 1:] <= first)).sum(1), batch)
