"""Joint sample paths of regions."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.observations import GeneralisedPoisson
from torch_mbpp.processes.filter.dice import inverse_gaussian
from torch_mbpp.processes.regions import Regions
from torch_mbpp.processes.regions.system import filtered

# An explosive path stops growing here, far above any count.
_LARGEST = 1e12
# Beyond this variance per unit of mean, clusters take too many generations to draw one by one.
_LARGEST_CLUSTERS = 400.0


@torch.no_grad()
def region_paths(models: Iterable[Regions], batch: Batch, paths: int, seed: int, extra: Tensor) -> Tensor:
    """``paths`` for each model, ``(paths, regions, horizon)``. ``extra`` ``(regions, horizon)`` are added events."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return torch.cat([_run(model, batch, paths, extra, _draw) for model in models])


@torch.no_grad()
def expected_path(model: Regions, batch: Batch, extra: Tensor) -> Tensor:
    """The path without noise, ``(regions, horizon)``. It is the mean of all paths, unless there is depletion."""
    return _run(model, batch, 1, extra, lambda mean, _: mean)[0]


def _run(model: Regions, batch: Batch, paths: int, extra: Tensor, draw: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Counts that are missing at the end of the training window are drawn too."""
    whole, end = batch.through_horizon(), batch.counts.shape[1]
    system, recent = model.system(whole), max(1, end - model.lags)
    first = recent + int((~whole.mask[:, recent:]).any(0).long().argmax())
    counts = batch.counts if batch.mask[:, :first].all() else filtered(system, whole.counts, whole.mask).counts
    state = system.with_past(counts[:, :first])[:, None, -model.lags :].expand(-1, paths, -1)
    so_far, steps = counts[:, :first].sum(1, keepdim=True), []
    for t in range(first, whole.counts.shape[1]):
        now = slice(t, t + 1)
        mean = system.parts(state @ system.by_lag, system.ratio_after(so_far, now), now).total.clamp_max(_LARGEST)
        count = torch.where(whole.mask[:, now], whole.counts[:, now], draw(mean, system.variance(mean)))
        if t >= end:
            steps.append(count := count + extra[:, t - end, None])
        state, so_far = torch.cat([state[..., 1:], count[..., None]], dim=2), so_far + count
    return torch.stack(steps, dim=2).transpose(0, 1)


def _draw(mean: Tensor, variance: Tensor) -> Tensor:
    """Large clusters take the generalised Poisson's limit, the inverse Gaussian."""
    is_large = variance > _LARGEST_CLUSTERS * mean
    counts = GeneralisedPoisson(mean, torch.where(is_large, mean, variance)).sample()
    if not is_large.any():
        return counts
    limit = inverse_gaussian(mean, variance, torch.randn_like(mean), 1 - torch.rand_like(mean))
    return torch.where(is_large, (limit + torch.rand_like(mean)).floor(), counts)
