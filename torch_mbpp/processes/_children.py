"""The direct children of events and of exogenous terms: φ∗s, with no later generation."""

import math

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import integral_to
from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp._core.numerics.scan import delay, linear_scan
from torch_mbpp._core.sources import Impulses, pick
from torch_mbpp._core.tensors import running_total
from torch_mbpp.compensators.base import Solver
from torch_mbpp.compensators.closed_form import ExponentialSolver
from torch_mbpp.compensators.superposition import Superposition
from torch_mbpp.kernels import Kernel

_RATE_STEP = 0.25
_RATES = (math.log(1e-9), math.log(1e12))
_SHORTEST_LAG = 1e-9
_TABLE_SIZE = 1000
RATE_COUNT = math.ceil((_RATES[1] - _RATES[0]) / _RATE_STEP)


def children_solver(kernel: Kernel, grid: Grid) -> Solver:
    curve = kernel.as_curve()
    if kernel.is_exponential:
        jump, decay = curve.exponentials()
        return ExponentialSolver(-decay, jump, grid)
    return Superposition(_KernelResponse(kernel, grid), grid, curve.rows, level=2)


class _KernelResponse:
    def __init__(self, kernel: Kernel, grid: Grid) -> None:
        self.kernel, self.grid = kernel, grid

    def at(self, lags: Tensor, integrals: int) -> Tensor:
        if integrals < 2:
            return self.kernel.as_curve().integral(lags) if integrals else self.kernel.as_curve().density(lags)
        curve = self.kernel.as_curve()
        if (cuts := curve.cuts(lags)) is not None:
            mesh = cuts.sort(stable=True).values
            first_moment = integral_to(lambda ages: ages * curve.density(ages), mesh, lags)
            return lags * integral_to(curve.density, mesh, lags) - first_moment
        nodes, weights = gauss_rule(6, lags, panels=16, halvings=24)
        return self.kernel.as_curve().density(lags[..., None] * nodes) @ (weights * (1 - nodes)) * lags**2

    def at_edges(self, integrals: int) -> Tensor:
        return self.at(self.grid.edges, integrals)


def excitation_by_scan(kernel: Kernel, events: Impulses, end: Tensor) -> Tensor:
    """Σ φ(tᵢ − tⱼ) over earlier events, in linear time, for one exponential or a mixture of them."""
    if not kernel.is_mixture:
        amplitudes, rates = kernel.as_curve().exponentials()
    else:
        steps = torch.arange(RATE_COUNT, dtype=end.dtype, device=end.device)
        rates = torch.exp(_RATES[0] + _RATE_STEP * steps) / end
        amplitudes = kernel.as_curve().mixture(rates) * _RATE_STEP
    gaps = events.times - delay(events.times)
    # Past this, exp would give denormal numbers, which are very slow.
    decay = torch.exp((-rates[..., None] * gaps[:, None]).clamp_min(math.log(torch.finfo(gaps.dtype).tiny) / 3))
    state = linear_scan(decay, decay * _newly_past(gaps, events.sizes)[:, None])
    return (amplitudes[..., None] * state).sum(1)


def excitation_by_table(kernel: Kernel, lags: Tensor, end: Tensor) -> Tensor:
    """Σ φ(lag) over the last dimension, to about 1e-4, with the kernel evaluated only on a table of lags.

    The pairs then need no gradients, which makes a search over parameters many times faster.
    """
    step = -math.log(_SHORTEST_LAG) / _TABLE_SIZE
    nodes = end * _SHORTEST_LAG * torch.exp(step * torch.arange(_TABLE_SIZE + 2, dtype=end.dtype, device=end.device))
    position = (lags / (_SHORTEST_LAG * end[..., None])).clamp_min_(1).log_().div_(step)
    below, earlier = position.long(), (lags > 0).to(lags.dtype)
    above = position.frac_().mul_(earlier)
    weights = lags.new_zeros(*lags.shape[:2], _TABLE_SIZE + 2)
    weights.scatter_add_(2, below, earlier.sub_(above))[..., 1:].scatter_add_(2, below, above)
    return (weights @ kernel.as_curve().density(nodes)[..., None])[..., 0]


def _newly_past(gaps: Tensor, sizes: Tensor) -> Tensor:
    """The size of the events that become parents at each one. Tied events wait until time has moved on."""
    position = torch.arange(gaps.shape[1], device=gaps.device)
    earlier = pick(running_total(sizes), torch.where(gaps > 0, position, 0).cummax(1).values)
    return earlier - delay(earlier)
