"""The loss of regions in the solver's coordinates, with its gradient and Fisher's information."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch
from torch_mbpp.fitting.regions.ridge import Ridge, leverage_on_ratio
from torch_mbpp.fitting.regions.space import RegionSpace
from torch_mbpp.observations import GeneralisedPoisson
from torch_mbpp.processes.regions.system import Filtered

_STEP, _CELLS_AT_ONCE, _FIRST_DEVIATION = 1e-6, 8192, 0.5


class Curvature(NamedTuple):
    """Blocks of the information: common by common, each region's effects by common, and those by themselves."""

    common: Tensor
    mixed: Tensor
    own: Tensor

    def reduced(self, damping: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """The Schur complement, and the ``response`` and ``doubt`` of a solution."""
        common, own = (x + damping * torch.diag_embed(x.diagonal(dim1=-2, dim2=-1)) for x in (self.common, self.own))
        doubt = torch.linalg.inv(own)
        response = -doubt @ self.mixed
        return common + (self.mixed.mT @ response).sum(0), response, doubt


class Problem:
    """The penalised loss. ``deviations``, ``tilt`` and ``lean`` are learnt between steps."""

    def __init__(self, space: RegionSpace, batch: Batch) -> None:
        self.space, self.batch = space, batch
        self.start, self.widths = space.start(batch)
        self.deviations = self.start.new_full((len(space.pooled),), _FIRST_DEVIATION)
        self.tilt, self.lean = torch.zeros_like(self.start), self.start.new_zeros(len(batch), len(space.pooled))
        self._tilted_at = self.start
        self.ridge = Ridge(space, leverage_on_ratio(space, batch, self.start))

    def value(self, common: Tensor, effects: Tensor) -> Tensor:
        pulls = (effects / self.deviations).square().sum() / 2
        tilted = self.tilt @ self.ridge.between(self._tilted_at, common)
        return self.space.at(common, effects).loss(self.batch) + pulls + self._priors(common) + tilted

    def gradients(self, common: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with recording_gradients():
            leaves = common.clone().requires_grad_(), effects.clone().requires_grad_()
            value = self.value(*leaves)
            by_common, by_effects = torch.autograd.grad(value, leaves, materialize_grads=True)
        return value.detach(), by_common, by_effects

    def information(self, common: Tensor, effects: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """``(regions, coordinates, coordinates)``, and if ``exact`` the scores ``(coordinates, regions, intervals)``.

        Steps hold the missing counts at their expected values, which spares the filter's loop.
        """
        batch, size = self.batch, len(common)
        found = self.space.at(common, effects).filter(batch)
        filled = self._filled(found)
        held = found if batch.mask.all() else self.space.at(common, effects).filter(filled)
        steps = _STEP * torch.cat([self.widths.clamp_max(1), common.new_ones(effects.shape[1])])
        slopes = common.new_empty(2, len(steps), *batch.counts.shape)
        for k, move in enumerate(steps.diag()):
            data, base = (batch, found) if exact and k < size else (filled, held)
            moved = self.space.at(common + move[:size], effects + move[size:]).filter(data)
            torch.sub(moved.mean, base.mean, out=slopes[0, k]).div_(steps[k])
            torch.sub(moved.variance, base.variance, out=slopes[1, k]).div_(steps[k])
        return self._blocks(found, slopes, exact)

    def integrate_effects(self, information: Tensor, common: Tensor, effects: Tensor) -> None:
        """The slopes of the term that Laplace's approximation adds: ``tilt`` by ``common``, ``lean`` by the effects.

        Without it, larger backgrounds would win for being more alike in their logarithms, and spread come out too low.
        """
        filled = self._filled(self.space.at(common, effects).filter(self.batch))
        with recording_gradients():
            leaves = common.clone().requires_grad_(), effects.clone().requires_grad_()
            moves = _STEP * torch.eye(effects.shape[1]).to(effects)
            found, *moved = (self.space.at(leaves[0], leaves[1] + move).filter(filled) for move in (0, *moves))
            slopes = torch.stack([torch.stack([x.mean - found.mean, x.variance - found.variance]) for x in moved], 1)
            volume = self.with_pools(self._blocks(found, slopes / _STEP, False)[0]).logdet().sum() / 2
            by_common, self.lean = torch.autograd.grad(volume, leaves, materialize_grads=True)
        response = self.curvature(information, common).reduced()[1]
        self.tilt, self._tilted_at = by_common + (response * self.lean[..., None]).sum((0, 1)), common

    def _filled(self, found: Filtered) -> Batch:
        return self.batch.replace(counts=found.counts, mask=torch.ones_like(self.batch.mask))

    def _blocks(self, found: Filtered, slopes: Tensor, with_scores: bool) -> tuple[Tensor, Tensor]:
        """A few regions at a time, which stay in the cache."""
        counts, blocks, scores = self.batch.counts, [], []
        weights = self.batch.effective_weights * (torch.arange(counts.shape[1], device=counts.device) > 0)
        size = max(1, _CELLS_AT_ONCE // counts.shape[1])
        parts = (part.split(size, dim=-2) for part in (found.mean, found.variance, counts, weights, slopes))
        for mean, variance, count, weight, slope in zip(*parts, strict=True):
            score, roots = GeneralisedPoisson(mean, variance).scores_and_information(count, *slope)
            roots = (roots * weight).permute(2, 1, 0, 3).flatten(2)
            blocks.append(roots @ roots.mT)
            scores.append(score * weight if with_scores else score[..., :0].clone())
        return torch.cat(blocks), torch.cat(scores, dim=1)

    def curvature(self, information: Tensor, common: Tensor) -> Curvature:
        size = len(common)
        shared = information[:, :size, :size].sum(0) + self.prior_curvature(common)
        return Curvature(shared, information[:, size:, :size], self.with_pools(information[:, size:, size:]))

    def with_pools(self, own: Tensor) -> Tensor:
        return own + (self.deviations**-2).diag()

    def prior_curvature(self, common: Tensor) -> Tensor:
        with recording_gradients():
            bends = torch.autograd.functional.hessian(self._priors, common.clone()).diagonal()
        return bends.maximum(self.widths**-2).diag()

    def _priors(self, common: Tensor) -> Tensor:
        priors = [slot.declaration.prior for slot in self.space.slots.values()]
        weak, values = ((common - self.start) / self.widths).square() / 2, self.space.centres(common).values()
        terms = zip(priors, weak, values, strict=True)
        return torch.stack([own if prior is None else -prior.log_density(x) for prior, own, x in terms]).sum()
