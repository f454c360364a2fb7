"""Uncertainty where parameters are shared or pooled, or have priors. It needs only the fitted values and the data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mbpp._core.numerics.small_matrices import matrix_abs, uncoupled
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.linked.passes import BatchPasses
from torch_mbpp.fitting.linked.profiles import positive_inverse
from torch_mbpp.fitting.linked.space import Frame
from torch_mbpp.fitting.linked.weighing import Centres, Weighing, quantile
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference.covariance import sandwich
from torch_mbpp.inference.parameter_draws import Neighbourhood
from torch_mbpp.inference.uncertainty import intervals

# With fewer series than this, their scatter is too noisy to count.
_ENOUGH_SERIES = 10


@dataclass(frozen=True)
class Pool:
    """The distribution that a pooled parameter's values were found to come from.

    Attributes:
        mean: Its centre, in natural units: the geometric mean if ``logarithmic``.
        spread: Its standard deviation, of the logarithm if ``logarithmic``.
        spread_low: With ``spread_high``, the spread's 95% interval.
    """

    mean: float
    spread: float
    spread_low: float
    spread_high: float
    logarithmic: bool


class LinkedUncertainty:
    """``fitted`` marks the problems that have values, of which there must be one. ``batches`` is read twice."""

    @torch.no_grad()
    def __init__(self, task: Task, links: Links, batches: Callable[[], Iterable[ProblemBatch]], fitted: Tensor) -> None:
        self._task, self._links, self._frame = task, links, Frame.of(task, links, batches())
        parts, rows = [], []
        for group in batches():
            passes, active = BatchPasses(task, group, self._frame), fitted[group.problems]
            found = passes.measure(passes.space.position_of(passes.space.own_values).T, active, True)
            parts.append({name: column[active] for name, column in found.items()})
            rows.append(group.problems[active])
        columns = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        centre = torch.where(links.common, columns["position"].mean(0), 0)
        spread = torch.where(links.pooled, columns["position"].std(0, correction=0).clamp_min(1e-4), 0)
        self._weighing = Weighing(self._frame, columns, centre, spread)
        self._centres = self._weighing.centres(self._weighing.spread)
        covariance, informative = self._covariances(columns)
        self._covariance = covariance.new_zeros(len(covariance), len(fitted), *covariance.shape[2:])
        self._informative = informative.new_zeros(len(fitted), informative.shape[1])
        self._covariance[:, torch.cat(rows)], self._informative[torch.cat(rows)] = covariance, informative

    def assess(self, group: ProblemBatch) -> dict[str, Tensor]:
        passes, rows = BatchPasses(self._task, group, self._frame), group.problems
        with torch.no_grad():
            position = passes.space.position_of(passes.space.own_values)
        task = passes.task.at_level(None)
        return intervals(task, group, passes.space, position, self._covariance[:, rows], self._informative[rows])

    @torch.no_grad()
    def neighbourhood(self, group: ProblemBatch) -> Neighbourhood:
        passes = BatchPasses(self._task, group, self._frame)
        position = passes.space.position_of(passes.space.own_values)
        return Neighbourhood(
            passes.task.at_level(None), group, passes.space, position, self._covariance[:, group.problems]
        )

    def pools(self) -> dict[str, Pool]:
        links, frame, pools = self._links, self._frame, {}
        centre = torch.clamp(frame.low.masked_scatter(links.common, self._centres.value), frame.low, frame.high)
        for k, (spreads, shares) in zip(links.pooled.nonzero()[:, 0].tolist(), self._weighing.doubts, strict=True):
            in_logs = bool(links.in_logs[k])
            sizes = (float(quantile(spreads, shares, level)) for level in (0.5, 0.025, 0.975))
            pools[links.coordinates[k].name] = Pool(
                float(centre[k].exp() if in_logs else centre[k]), next(sizes), next(sizes), next(sizes), in_logs
            )
        return pools

    def _covariances(self, columns: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Each problem's own doubt were the common parameters known, plus what it inherits from theirs."""
        links, scale = self._links, self._weighing.scale[:, None, None]
        prior = columns["prior_curvature"].diag_embed()
        curvature = columns["curvature"] / scale + prior
        variances = columns["variances"].transpose(0, 1) / scale**2 + prior
        own = ~links.common & ~links.common[:, None]
        resting = columns["held"] & links.amplitudes & (not links.mean_only)
        resting &= torch.tensor([not c.in_kernel for c in links.coordinates], device=links.device)
        covariance, informative = sandwich(_apart(curvature * own, resting), _positive(variances * own))
        if not links.common.any():
            return covariance, informative
        directions = self._weighing.profiles.directions
        profiled = directions.mT @ variances @ directions
        # A likelihood's curvature stands for its gradient's variance, and so does the adjusted one's.
        profiled[0] += self._weighing.bend
        common, known = self._of_common(profiled, (resting & links.shared)[:1, links.common])
        informative[:, links.common] = known
        return covariance[[0, 1, 1][: len(common)]] + directions @ common @ directions.mT, informative

    def _of_common(self, variances: Tensor, resting: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates of the covariance of each problem's common coordinates, from their gradients' ``variances``."""
        centres, bends = self._centres, self._weighing.profiles.curvature
        shrink, curvatures = centres.marginal.shrink, centres.marginal.curvatures
        fillings = (shrink @ (variances + (bends * centres.spread**2) @ bends) @ shrink.mT).sum(1, keepdim=True)
        fillings = _positive(fillings + centres.curvature - curvatures.sum(0))
        estimates, known = sandwich(_apart(centres.curvature[None], resting), fillings)
        if len(bends) >= _ENOUGH_SERIES:
            # The jackknife, since a few large series may decide the fit and so leave themselves no residual.
            others = _apart(centres.curvature - curvatures, resting)
            shifts = positive_inverse(others) @ (centres.marginal.slopes * ~resting)[..., None]
            estimates = torch.cat([estimates, (shifts @ shifts.mT).sum(0)[None, None]])
        return shrink.mT @ (estimates - positive_inverse(centres.curvature)) @ shrink + self._over_spreads(), known

    def _over_spreads(self) -> Tensor:
        """The covariance by normal theory, averaged over each spread's posterior. A spread near 0 is never sure."""
        mean, covariance = self._moments(self._centres)
        total, pooled = covariance, self._links.pooled[self._links.common].nonzero()[:, 0]
        for k, (spreads, shares) in zip(pooled, self._weighing.doubts, strict=True):
            for spread, share in zip(spreads, shares, strict=True):
                other, doubt = self._moments(self._weighing.centres(self._centres.spread.index_put((k,), spread)))
                total = total + share * (doubt - covariance + (other - mean)[:, :, None] * (other - mean)[:, None])
        return total

    def _moments(self, centres: Centres) -> tuple[Tensor, Tensor]:
        marginal, variance = self._weighing.profiles.marginal(centres.value, centres.spread), centres.spread**2
        inherited = marginal.shrink.mT @ positive_inverse(centres.curvature) @ marginal.shrink
        return centres.value - variance * marginal.slopes, variance[:, None] * marginal.shrink + inherited


def _apart(curvature: Tensor, resting: Tensor) -> Tensor:
    """Against a bound a likelihood is not at its best, so its mixed derivatives there mean nothing."""
    return uncoupled(curvature.permute(1, 2, 0), resting.T).permute(2, 0, 1)


def _positive(matrices: Tensor) -> Tensor:
    return matrix_abs(matrices.flatten(0, 1).permute(1, 2, 0)).permute(2, 0, 1).reshape(matrices.shape)
