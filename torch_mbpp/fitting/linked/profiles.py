"""Each series' loss as a quadratic in the common coordinates alone, and what follows from it by normal theory.

A series has common coordinates z, with gradient g and curvature A once its own coordinates are profiled out. They
are drawn from N(centre, D), where the diagonal D is 0 for a shared coordinate. With h = g + A(centre − z) and
M = (I + AD)⁻¹, integrating z out leaves the centre a gradient Mh and a curvature MA. Given the centre, z has the mean
centre − DMh and the covariance DM. All of this holds at D = 0. Problems come first in every shape.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mbpp.fitting.linked.links import Links

_FLAT = 1e-10


def positive_inverse(matrix: Tensor, least: float = _FLAT) -> Tensor:
    """With eigenvalues taken by size, and at least ``least`` once the diagonal is 1. A row of zeros stays so."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).abs()
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    scales = scale[..., None] * scale[..., None, :]
    strengths, directions = torch.linalg.eigh((matrix * scales).nan_to_num(0, 0, 0))
    return (directions / strengths.abs().clamp_min(least)[..., None, :]) @ directions.mT * scales


def responses(curvature: Tensor, free: Tensor) -> Tensor:
    """Column k: how all coordinates move when one that is not ``free`` does, and the free ones stay at their best."""
    inverse = positive_inverse(curvature * (free[:, :, None] & free[:, None]))
    return torch.eye(curvature.shape[1], dtype=curvature.dtype, device=curvature.device) - inverse @ curvature


@dataclass(frozen=True)
class Marginal:
    """The profiles at one centre and spread.

    Attributes:
        shrink: M.
        slopes: Mh.
        curvatures: MA.
        cost: −log of the likelihood with each z integrated out, up to a constant that the spread does not change.
    """

    shrink: Tensor
    slopes: Tensor
    curvatures: Tensor
    cost: Tensor


@dataclass(frozen=True)
class Profiles:
    """``position``, ``gradient`` and ``curvature`` are z, g and A. ``directions`` takes z to all coordinates."""

    position: Tensor
    gradient: Tensor
    curvature: Tensor
    directions: Tensor

    @classmethod
    def of(cls, links: Links, columns: dict[str, Tensor], scale: Tensor, tilt: Tensor) -> "Profiles":
        """From a pass's columns: the Schur complement of each problem's own coordinates."""
        gradient = columns["gradient"] / scale[:, None] + columns["prior_gradient"] + tilt
        curvature = columns["curvature"] / scale[:, None, None] + columns["prior_curvature"].diag_embed()
        directions = responses(curvature, ~links.common & ~columns["held"])[..., links.common]
        reduced = (directions.mT @ gradient[..., None])[..., 0], directions.mT @ curvature @ directions
        return cls(columns["position"][:, links.common], *reduced, directions)

    def trusted(self, reach: Tensor) -> "Profiles":
        """Curved enough that no minimum lies further than ``reach`` along a pooled coordinate (elsewhere it is 0).

        One short series' loss may be flat or concave there, and extrapolating that would ask for any spread at all.
        """
        pooled = reach > 0
        least = torch.where(pooled, self.gradient.abs() / reach, -torch.inf)
        curvature = self.curvature + (least - self.curvature.diagonal(dim1=1, dim2=2)).clamp_min(0).diag_embed()
        if int(pooled.sum()) > 1:
            block = curvature * (pooled[:, None] & pooled) * reach[:, None] * reach
            strengths, directions = torch.linalg.eigh(block)
            units = torch.where(pooled, 1 / reach, 0)
            curvature = (
                curvature - (directions * strengths.clamp_max(0)[:, None]) @ directions.mT * units[:, None] * units
            )
        return Profiles(self.position, self.gradient, curvature, self.directions)

    def marginal(self, centre: Tensor, spread: Tensor) -> Marginal:
        at_centre = self.gradient + (self.curvature @ (centre - self.position)[..., None])[..., 0]
        widened = torch.eye(len(centre), dtype=centre.dtype, device=centre.device) + self.curvature * spread**2
        shrink = torch.linalg.inv(widened)
        slopes = (shrink @ at_centre[..., None])[..., 0]
        cost = (torch.linalg.slogdet(widened)[1].sum() - (at_centre * spread**2 * slopes).sum()) / 2
        return Marginal(shrink, slopes, shrink @ self.curvature, cost)
