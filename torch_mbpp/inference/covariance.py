"""The sandwich covariance H⁻¹·V·H⁻¹ of a fit, in the fitter's own coordinates."""

import torch
from torch import Tensor

from torch_mbpp._core.numerics.small_matrices import matrix_abs, uncoupled
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.scatter import gradient_moments
from torch_mbpp.fitting.space import SearchSpace
from torch_mbpp.fitting.task import Task

# With this many sequences in a group, their own scatter says all there is to say.
_MANY_SEQUENCES = 30
_FLAT = 1e-12


def covariances(task: Task, group: ProblemBatch, space: SearchSpace, position: Tensor) -> tuple[Tensor, Tensor]:
    """Two estimates ``(2, problems, leaves, leaves)``, of which the larger counts, and which leaves have any effect.

    One trusts the fitted Hawkes process; the other trusts only the scatter in the data.
    """
    sizes = (group.members >= 0).sum(1)
    curvature, between, *within = gradient_moments(task, group, space, position, bool((sizes < _MANY_SEQUENCES).any()))
    if not task.loss.traits(task.model).mean_only:
        # Only after summing: one odd series may curve steeply either way in a direction where the others cancel it.
        within = [matrix_abs(part) for part in within]
        # Against a bound the loss is not at a minimum in a weight, so its mixed derivatives there mean nothing.
        curvature = uncoupled(curvature, space.is_weight & (position <= space.low))
    fillings = torch.where(sizes < _MANY_SEQUENCES, torch.stack(within), between * sizes / (sizes - 1).clamp_min(1))
    return sandwich(curvature.permute(2, 0, 1), fillings.permute(0, 3, 1, 2))


def sandwich(curvature: Tensor, fillings: Tensor) -> tuple[Tensor, Tensor]:
    """From ``(problems, leaves, leaves)`` and a stack of such; and which leaves have any effect."""
    diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
    informative = diagonal > 0
    scale = torch.where(informative, diagonal, 1).rsqrt()
    scales = scale[:, :, None] * scale[:, None]
    strengths, directions = torch.linalg.eigh(curvature * scales)
    strengths = strengths.abs()
    inverse = (directions / strengths.clamp_min(_FLAT)[:, None]) @ directions.mT * scales
    covariance = inverse @ fillings @ inverse
    # Along a flat direction the gradient is 0 too, which would make the sandwich 0 where it should be vast.
    flat = (directions * (strengths < 1e3 * _FLAT)[:, None]) @ directions.mT * scales
    return covariance + flat / _FLAT**2 * (informative[:, :, None] & informative[:, None]), informative
