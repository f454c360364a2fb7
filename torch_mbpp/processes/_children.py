"""The direct children of events and of exogenous terms: φ∗s, with no later generation."""

import math

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import integral_to
from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp._core.numerics.scan import delay, linear_scan
from torch_mbpp._core.sources import Impulses, locate, pick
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


def is_scanned(kernel: Kernel, events: Impulses) -> bool:
    """Whether a scan applies, and is less work than going through all pairs."""
    return kernel.is_completely_monotone and (not kernel.is_mixture or events.times.shape[1] > 2 * RATE_COUNT)


def excitation_by_scan(kernel: Kernel, events: Impulses, end: Tensor) -> Tensor:
    """Σ φ(tᵢ − tⱼ) over earlier events, in linear time, for one exponential or a mixture of them."""
    (amplitudes, rates), gaps = _exponentials_of(kernel, end), events.times - delay(events.times)
    decay = _fading(rates, gaps)
    state = linear_scan(decay, decay * _newly_past(gaps, events.sizes)[:, None])
    return (amplitudes[..., None] * state).sum(1)


def scanned_past(kernel: Kernel, events: Impulses, end: Tensor) -> tuple[Tensor, Tensor]:
    """Each exponential's level just after each event, ``(series, exponentials, events)``, and its rate of decay."""
    amplitudes, rates = _exponentials_of(kernel, end)
    levels = linear_scan(_fading(rates, events.times - delay(events.times)), events.sizes[:, None])
    return amplitudes[..., None] * levels, rates


def excitation_at(times: Tensor, events: Impulses, levels: Tensor, rates: Tensor) -> Tensor:
    """Σ φ(t − tⱼ) over the events before each of ``times``, from their :func:`scanned_past`."""
    before = locate(events.times, times)
    last = before.clamp_min(0)
    faded = _fading(rates, (times - pick(events.times, last)).clamp_min(0))
    return (levels.gather(2, last[:, None].expand(*levels.shape[:2], -1)) * faded).sum(1) * (before >= 0)


def _exponentials_of(kernel: Kernel, end: Tensor) -> tuple[Tensor, Tensor]:
    if not kernel.is_mixture:
        return kernel.as_curve().exponentials()
    steps = torch.arange(RATE_COUNT, dtype=end.dtype, device=end.device)
    rates = torch.exp(_RATES[0] + _RATE_STEP * steps) / end
    return kernel.as_curve().mixture(rates) * _RATE_STEP, rates


def _fading(rates: Tensor, gaps: Tensor) -> Tensor:
    # Past this, exp would give denormal numbers, which are very slow.
    return torch.exp((-rates[..., None] * gaps[:, None]).clamp_min(math.log(torch.finfo(gaps.dtype).tiny) / 3))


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
