"""The likelihood of each count given the earlier ones."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mbpp._core.shortcuts import drop_outdated
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses.objective import Expansion, Objective, check_counts_and_model
from torch_mbpp.observations import CountDistribution, GeneralisedPoisson
from torch_mbpp.parameters import Amplitude
from torch_mbpp.processes import Process
from torch_mbpp.processes.filter import Filter
from torch_mbpp.processes.mbpp import APPROXIMATE_METHODS


class ConditionalLoss(Objective):
    """The negative log-likelihood of counts from a Hawkes process, each given those before it.

    The mean alone cannot tell a steady background from self-excitation; the bursts can. A filter gives each count's
    mean and variance, and a generalised Poisson scores it. The model's ``method`` plays no part.

    The cost is linear in length.

    Args:
        dispersion: Also learn a parameter ``dispersion``, which multiplies every variance by one plus itself. Real
            counts need it, or a kernel shorter than an interval will stand in for their extra noise.
        eps: The least expected count.

    Example:
        >>> import torch_mbpp as mb
        >>> model = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=2.0))
        >>> bursts, scattered = ConditionalLoss()(model, mb.Panel([[9, 9, 1, 1], [9, 1, 9, 1]]).batch())
        >>> bool(bursts < scattered)
        True
    """

    mean_only = False
    _uses_method = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drop_outdated(cls, Objective, "predict", ("expand", "interval_scores"))

    def __init__(self, dispersion: bool = False, eps: float = 1e-9) -> None:
        super().__init__()
        if not isinstance(dispersion, bool):
            raise InputError(f"dispersion must be True or False, not {dispersion!r}. Fix a value with set and freeze.")
        if not 0 < eps < torch.inf:
            raise InputError(f"eps must be above 0, but got {eps}.")
        self.eps = eps
        if dispersion:
            self.declare("dispersion", Amplitude(), 0.5)

    def forward(self, model: Process, batch: Batch) -> Tensor:
        """The loss of each series: this loss needs the model, not just its expected counts."""
        return self.objective(model, batch)

    def check_data(self, model: Process, batch: Batch) -> None:
        check_counts_and_model(self, model, batch)
        if model.method in APPROXIMATE_METHODS:
            raise InputError(f"The conditional loss is for the exact process, not method={model.method!r}. Use 'auto'.")

    def footprint(self, model: Process, batch: Batch) -> int:
        return batch.grid.size * (2 if model.kernel.is_exponential else 8)

    def predict(self, model: Process, batch: Batch) -> CountDistribution:
        return model.predict(batch, self.endogenous, conditional=True, dispersion=self._dispersion, eps=self.eps)

    def filter(self, model: Process, batch: Batch) -> Filter:
        return Filter(model, batch, self.endogenous, self._dispersion, self.eps)

    def expand(
        self, model: Process, batch: Batch, leaves: Sequence[Tensor], kernel_leaves: int, rescale: bool
    ) -> Expansion:
        """Fisher scoring, from the filter's own derivatives."""
        if not model.has_fast_paths:
            return super().expand(model, batch, leaves, kernel_leaves, rescale)
        if (found := self.filter(model, batch).scored(leaves)) is not None:
            return Expansion(-found[0], -found[1], found[2])
        return expansion(*self._linearised(model, batch, leaves), batch)

    def interval_scores(self, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> Tensor | None:
        if not model.has_fast_paths:
            return super().interval_scores(model, batch, leaves)
        return interval_scores(*self._linearised(model, batch, leaves), batch)

    def log_likelihood(self, model: Process, batch: Batch) -> Tensor:
        return -self._surprises(model, batch.replace(weights=None)).sum(1)

    @property
    def _dispersion(self) -> Tensor | float:
        return self._own_values().get("dispersion", 0.0)

    def _linearised(self, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        moments, slopes = self.filter(model, batch).linearised(leaves)
        return moments[..., batch.grid.lead :], slopes[..., batch.grid.lead :]

    def _objective(self, model: Process, batch: Batch) -> Tensor:
        return self._surprises(model, batch).sum(1)

    def _terms_by_interval(self, model: Process, batch: Batch) -> Tensor:
        return self._surprises(model, batch)

    def _surprises(self, model: Process, batch: Batch) -> Tensor:
        return -self.predict(model, batch).on(batch.mask, least=0).log_prob(batch.counts) * batch.effective_weights


class EndogenousConditionalLoss(ConditionalLoss):
    """The same for offspring counts beside observed immigrants, whose number is no surprise though their timing is."""

    endogenous = True


def expansion(moments: Tensor, slopes: Tensor, batch: Batch) -> Expansion:
    """From the filter's moments of the batch's counts, and their derivatives."""
    law, directions = _law_and_directions(moments, slopes, batch)
    weights = batch.effective_weights
    scores, roots = law.scores_and_information(batch.counts, *directions)
    roots = (roots * weights.sqrt()).permute(2, 1, 0, 3).flatten(2)
    value = -(law.log_prob(batch.counts) * weights).sum(1)
    return Expansion(value, -(scores * weights).sum(2), (roots @ roots.mT).permute(1, 2, 0))


def interval_scores(moments: Tensor, slopes: Tensor, batch: Batch) -> Tensor:
    law, directions = _law_and_directions(moments, slopes, batch)
    return -law.scores_and_information(batch.counts, *directions)[0] * batch.effective_weights


def _law_and_directions(
    moments: Tensor, slopes: Tensor, batch: Batch
) -> tuple[GeneralisedPoisson, tuple[Tensor, Tensor]]:
    """The predictions, and the derivatives of their means and of their variances."""
    (mean, variance), (by_mean, by_variance) = moments.where(batch.mask, 1), slopes.where(batch.mask, 0).unbind(1)
    return GeneralisedPoisson(mean, variance.maximum(mean)), (by_mean, by_variance.where(variance >= mean, by_mean))
