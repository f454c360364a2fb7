"""Each count's mean and variance given the earlier counts of a Hawkes process.

Counts are linear in the process's surprises, whose variance rate is the intensity. Each module finds the best linear
prediction in its own way: by a state for the exponential kernel, and otherwise by the spectrum on complete even
intervals or by the whole covariance matrix on any others.
"""

from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.processes.base import Process
from torch_mbpp.processes.filters.dense import predict_by_covariance
from torch_mbpp.processes.filters.evidence import Evidence
from torch_mbpp.processes.filters.exponential import predict_by_state
from torch_mbpp.processes.filters.spectral import predict_by_spectrum


def needs_covariance(model: Process, batch: Batch) -> bool:
    return not (model.kernel.is_exponential or batch.is_regular)


def predict_counts(model: Process, batch: Batch, endogenous: bool, eps: float = 1e-9) -> tuple[Tensor, Tensor]:
    """Means and variances ``(series, intervals)``, both positive, with the variance at least the mean."""
    evidence = Evidence(model, batch, endogenous, eps)
    if model.kernel.is_exponential:
        mean, variance = predict_by_state(evidence)
    else:
        mean, variance = (predict_by_covariance if needs_covariance(model, batch) else predict_by_spectrum)(evidence)
    lead = batch.grid.lead
    return mean[:, lead:], variance.maximum(mean)[:, lead:]
