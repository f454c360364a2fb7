"""The likelihood of each count given the earlier ones."""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.losses.objective import Objective, check_counts_and_model
from torch_mbpp.observations import CountDistribution, GeneralisedPoisson
from torch_mbpp.parameters import Amplitude
from torch_mbpp.processes import Process
from torch_mbpp.processes.filters import needs_covariance

APPROXIMATE_METHODS = ("hip", "lower_bound", "upper_bound")
_LONGEST_COVARIANCE = 2000


class ConditionalLoss(Objective):
    """The negative log-likelihood of counts from a Hawkes process, each given those before it.

    The mean alone cannot tell a steady background from self-excitation; the bursts can. A filter gives each count's
    mean and variance, and a generalised Poisson scores it. The model's ``method`` plays no part.

    The cost is linear in length for the exponential kernel, and nearly so for others on complete, even intervals.
    Other kernels with gaps or unequal intervals take cubic time, and at most 2,000 intervals.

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
        if needs_covariance(model, batch) and batch.grid.size > _LONGEST_COVARIANCE:
            raise InputError(
                f"With gaps or unequal intervals, {type(model.kernel).__name__} takes at most {_LONGEST_COVARIANCE} "
                f"intervals, not {batch.grid.size}. Use the exponential kernel, or wider intervals."
            )

    def footprint(self, model: Process, batch: Batch) -> int:
        return batch.grid.size * (batch.grid.size if needs_covariance(model, batch) else 2)

    def predict(self, model: Process, batch: Batch) -> CountDistribution:
        filtered = model.predict(batch, self.endogenous, conditional=True, eps=self.eps)
        return GeneralisedPoisson(filtered.mean, filtered.variance * (1 + self._columns().get("dispersion", 0)))

    def log_likelihood(self, model: Process, batch: Batch) -> Tensor:
        return -self._surprises(model, batch.replace(weights=None)).sum(1)

    def _objective(self, model: Process, batch: Batch) -> Tensor:
        return self._surprises(model, batch).sum(1)

    def _terms_by_interval(self, model: Process, batch: Batch) -> Tensor:
        return self._surprises(model, batch)

    def _surprises(self, model: Process, batch: Batch) -> Tensor:
        return -self.predict(model, batch).on(batch.mask, least=0).log_prob(batch.counts) * batch.effective_weights


class EndogenousConditionalLoss(ConditionalLoss):
    """The same for offspring counts beside observed immigrants, whose number is no surprise though their timing is."""

    endogenous = True
