"""What the fitter and Lightning ask of a loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_mbpp._calls import series_sizes
from torch_mbpp._numerics.derivatives import second_order
from torch_mbpp._numerics.small_matrices import matrix_abs
from torch_mbpp._tensors import common_rows
from torch_mbpp.parameters import Parametrised

if TYPE_CHECKING:
    from torch_mbpp.data import Batch


@dataclass(frozen=True)
class Expansion:
    """A quadratic model of each series' loss. Series come last, so that the small matrices vectorise.

    Attributes:
        value: ``(series,)``, up to a constant that does not depend on the parameters.
        gradient: ``(leaves, series)``.
        curvature: ``(leaves, leaves, series)``, positive semi-definite.
        scale: If given, all this holds for the model's counts multiplied by it, which fit better.
    """

    value: Tensor
    gradient: Tensor
    curvature: Tensor
    scale: Tensor | None = None


class Objective(Parametrised):
    """Base class of losses. A subclass writes ``_objective(model, batch)``, and autograd does the rest.

    Attributes:
        endogenous: Whether the data are the offspring alone, to be compared with the model's endogenous part.
    """

    endogenous: bool = False

    def objective(self, model: Parametrised, batch: "Batch") -> Tensor:
        """The loss of each series of a batch, ``(series,)``, with gradients.

        Per-series parameters must line up with the batch: pass ``model.given(rows=batch.rows)`` for part of a panel.
        """
        batch = batch.to(model.device, model.dtype)
        self._check(model, batch)
        view = model._view(drivers=batch.drivers)
        common_rows(**series_sizes(view), **{"the batch": len(batch)})
        return self._objective(view, batch)

    def _check(self, model: Any, batch: "Batch") -> None:
        """Refuse a model or data that this loss does not apply to."""

    def _objective(self, model: Any, batch: "Batch") -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define _objective(self, model, batch).")

    def _pieces(self, model: Any, batch: "Batch") -> list[Callable[[], Tensor]]:
        """Parts that add up to the objective. Each is differentiated alone, which bounds the memory."""
        return [lambda: self._objective(model, batch)]

    def _expand(
        self, model: Any, batch: "Batch", leaves: Sequence[Tensor], kernel_leaves: int, rescale: bool
    ) -> Expansion:
        """Newton's expansion, with directions of negative curvature turned downhill."""
        parts = [second_order(piece(), leaves) for piece in self._pieces(model, batch)]
        value, gradient, hessian = (torch.stack(part).sum(0) for part in zip(*parts, strict=True))
        return Expansion(value, gradient, matrix_abs(hessian))
