"""What is learnt between rounds: the loss's scale, the adjustment for integrating out, and the pools' spreads."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mbpp.fitting.linked.links import Links
from torch_mbpp.fitting.linked.profiles import Marginal, Profiles, positive_inverse, responses
from torch_mbpp.fitting.linked.space import Frame

_NODES = 20
# The most of a profile's curvature that a first-order adjustment is trusted to change.
_MOST_BEND = 0.3
# The spreads tried first, in units of the prior's scale; and how far below the best a log posterior still counts.
_LEAST_SPREAD, _MOST_SPREAD, _NEGLIGIBLE = 1e-4, 50.0, 8.0


@dataclass(frozen=True)
class Centres:
    """What is known of the centres at one ``spread``: their best ``value`` and its covariance."""

    spread: Tensor
    marginal: Marginal
    value: Tensor
    curvature: Tensor
    cost: Tensor


class Weighing:
    """From the columns that ``BatchPasses.measure`` gave for the problems that take part.

    Attributes:
        scale: What each problem's loss is divided by.
        tilt: The slope that integrating out adds to it, ``(problems, coordinates)``.
        bend: The curvature that it adds, in the common coordinates.
        spread: The standard deviation of each common coordinate about its centre: the median of its posterior.
        doubts: For each pooled coordinate, that posterior: other spreads, and their probabilities.
    """

    def __init__(self, frame: Frame, columns: dict[str, Tensor], centre: Tensor, spread: Tensor) -> None:
        links = frame.links
        self._pooled, self._centre = links.pooled[links.common], centre[links.common]
        self._prior = [part[links.common] for part in frame.centre_penalty(centre)[1:]]
        self._units = spread_units(links, centre)[links.common]
        self.scale, self.spread = loss_scales(links, columns), spread[links.common]
        self.doubts: list[tuple[Tensor, Tensor]] = []
        # The tilt and the spreads depend a little on one another.
        for _ in range(2 if self._pooled.any() else 1):
            self.tilt, bend = _adjustment(links, columns, self.scale, self.spread)
            profiles = Profiles.of(links, columns, self.scale, self.tilt)
            most = _MOST_BEND * profiles.curvature.diagonal(dim1=1, dim2=2).abs()
            self.bend = torch.clamp(bend[:, links.common], -most, most).diag_embed()
            self.profiles = trusted(
                links, replace(profiles, curvature=profiles.curvature + self.bend), centre, self.spread
            )
            self.doubts = [self._learn_spread(k) for k in self._pooled.nonzero()[:, 0].tolist()]

    def centres(self, spread: Tensor) -> Centres:
        marginal = self.profiles.marginal(self._centre, spread)
        gradient = marginal.slopes.sum(0) + self._prior[0]
        curvature = marginal.curvatures.sum(0) + self._prior[1].diag()
        if not self._pooled.any():
            return Centres(spread, marginal, self._centre, curvature, marginal.cost)
        # Only the pools' centres are integrated out, since a shared coordinate may be on a bound or without effect.
        block = torch.where(self._pooled[:, None] & self._pooled, curvature, 0)
        step = -positive_inverse(block) @ gradient
        volume = torch.linalg.slogdet(block + (self._pooled * 1e-6 / self._units**2 + ~self._pooled).diag())[1]
        return Centres(spread, marginal, self._centre + step, curvature, marginal.cost + (gradient @ step + volume) / 2)

    def _learn_spread(self, k: int) -> tuple[Tensor, Tensor]:
        """By the marginal likelihood, on a grid that closes in on the posterior.

        The prior is flat in the variance up to about the unit, and has a Cauchy's tail. One that is flat in the
        spread itself believes too readily in none, and its intervals cover too little.
        """
        unit = self._units[k]
        low, high = (unit * _LEAST_SPREAD).log(), (unit * _MOST_SPREAD).log()
        for _ in range(3):
            logs = torch.lerp(low, high, torch.linspace(0, 1, _NODES, dtype=unit.dtype, device=unit.device))
            spreads = self.spread.repeat(_NODES, 1)
            spreads[:, k] = logs.exp()
            costs = torch.stack([self.centres(spread).cost for spread in spreads])
            density = (2 * logs - 1.5 * (spreads[:, k] / unit).square().log1p() - costs).nan_to_num(-torch.inf)
            likely = (density >= density.max() - _NEGLIGIBLE).nonzero()[:, 0]
            low, high = logs[(likely[0] - 1).clamp_min(0)], logs[(likely[-1] + 1).clamp_max(_NODES - 1)]
            if len(likely) > _NODES // 2:
                break
        shares = density.softmax(0)
        self.spread = self.spread.clone()
        self.spread[k] = quantile(spreads[:, k], shares, 0.5)
        return spreads[:, k], shares


def quantile(spreads: Tensor, shares: Tensor, level: float) -> Tensor:
    below = shares.cumsum(0) - shares / 2
    after = int((below < level).sum().clamp(1, len(shares) - 1))
    fraction = ((level - below[after - 1]) / (below[after] - below[after - 1])).clamp(0, 1)
    return torch.lerp(spreads[after - 1].log(), spreads[after].log(), fraction).exp()


def spread_units(links: Links, centre: Tensor) -> Tensor:
    """A wide spread for each coordinate: a factor of e, or about the size of the value."""
    halves = [(c.declaration.domain.typical[1] - c.declaration.domain.typical[0]) / 2 for c in links.coordinates]
    return torch.where(links.in_logs, 1, centre.new_tensor(halves) + centre.abs())


def trusted(links: Links, profiles: Profiles, centre: Tensor, spread: Tensor) -> Profiles:
    reach = (spread_units(links, centre)[links.common]).maximum(3 * spread)
    return profiles.trusted(torch.where(links.pooled[links.common], reach, 0))


def loss_scales(links: Links, columns: dict[str, Tensor]) -> Tensor:
    """The gradient's variance over the curvature, along the pooled parameters and those with priors.

    It is 1 for a likelihood. Dividing another loss by it gives the curvature that its standard errors imply.
    """
    curvature = columns["curvature"]
    if not links.is_scaled:
        return torch.ones_like(curvature[:, 0, 0])
    weighed = links.pooled | links.has_prior
    directions = responses(curvature, ~(weighed | links.shared) & ~columns["held"])[..., weighed]

    def along(matrix: Tensor) -> Tensor:
        # Where the other parameters can undo this one, its unprofiled ratio takes over.
        return (directions * (matrix @ directions)).sum(1) + 1e-6 * matrix.diagonal(dim1=1, dim2=2)[:, weighed]

    variance, bend = torch.maximum(*map(along, columns["variances"].unbind(1))), along(curvature)
    if not (weighed & ~links.shared).any():
        # One scale for all, so that a prior on a shared parameter leaves the series' weights as they are.
        variance, bend = (part.sum(0).expand_as(part) for part in (variance, bend))
    scale = torch.where((bend > 0) & (variance > 0), variance / bend, torch.nan).nanmean(1)
    return torch.where(scale.isfinite(), scale, scale.nanmedian().nan_to_num(1))


def _adjustment(links: Links, columns: dict[str, Tensor], scale: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and curvature, in each coordinate, of ½·log det of the information.

    That is what Laplace's method adds to a profile: Cox and Reid's adjustment.
    """
    tilt, bend = torch.zeros_like(columns["gradient"]), torch.zeros_like(columns["gradient"])
    if not links.adjusted.any():
        return tilt, bend
    # An own coordinate gets the information of a vague prior, which keeps one that the data leave free out of it.
    widths = torch.ones_like(tilt[0]).masked_scatter(links.pooled, spread[links.pooled[links.common]])
    units = widths[:, None] * widths / scale[:, None, None]
    strengths, directions = torch.linalg.eigh(columns["information"] * units)
    inverse = (directions / (1 + strengths.clamp_min(0))[:, None]) @ directions.mT
    first, second = (inverse[:, None] @ (columns[f"information_{n}"] * units[:, None]) for n in ("slopes", "bends"))
    # A first-order correction is not to be trusted beyond the standard deviation of the gradient that it corrects.
    most = (columns["curvature"].diagonal(dim1=1, dim2=2).abs() / scale[:, None]).sqrt()[:, links.adjusted]
    tilt[:, links.adjusted] = torch.clamp(first.diagonal(dim1=2, dim2=3).sum(2) / 2, -most, most)
    bend[:, links.adjusted] = (second - first @ first).diagonal(dim1=2, dim2=3).sum(2) / 2
    return tilt, bend
