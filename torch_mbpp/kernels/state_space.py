"""Any kernel as a small linear system, φ(t) ≈ cᵀ·exp(At)·b.

Exponentials are states already. Other kernels are fitted, by least squares on their integral, in a fixed basis that
is stretched to their own time scale. The weights are then a matrix product, and so differentiable for any kernel.
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.tensors import constant
from torch_mbpp.kernels.base import Kernel, KernelSum
from torch_mbpp.kernels.curve import Curve
from torch_mbpp.kernels.lags import LagKernel

Basis = Literal["bump", "tail", "both"]

_BUMP_STATES, _TAIL_STATES, _LONGEST_TAIL = 12, 16, 1e6
# A bump's window ends so many standard deviations after its mean.
_WINDOW = 5
_STEP = 0.04
_AGES = np.exp(np.arange(-10, np.log(_LONGEST_TAIL), _STEP))


@dataclass(frozen=True)
class StateSpace:
    """A ``(1 or series, states, states)``; b and c ``(1 or series, states)``."""

    dynamics: Tensor
    entry: Tensor
    readout: Tensor


def state_space(kernel: Kernel) -> StateSpace:
    curve = kernel.as_curve()
    if kernel.is_exponential or kernel.is_exponential_sum:
        jumps, decays = torch.broadcast_tensors(*curve.exponentials())
        return StateSpace(torch.diag_embed(-decays), torch.ones_like(decays), jumps)
    if isinstance(kernel, KernelSum):
        return side_by_side([state_space(part) for part in kernel.summands()])
    basis: Basis = "tail" if kernel.is_mixture else "bump" if kernel.is_bump else "both"
    like = torch.zeros((), dtype=kernel.dtype, device=kernel.device)
    dynamics, entry, weigh = (constant(part, like) for part in _basis(basis))
    scale = _time_scale(curve, basis, like)
    ages = scale * constant(_AGES, like)
    # The trapezoid rule in log time, with its end correction. What comes before the first age is put at it.
    masses = curve.density(ages).nan_to_num(0.0, torch.inf) * ages * _STEP
    slopes = torch.gradient(masses, dim=1)[0]
    integral = (
        curve.integral(ages[:, :1]) + masses.cumsum(1) - (masses + masses[:, :1]) / 2 - (slopes - slopes[:, :1]) / 12
    )
    return StateSpace(dynamics / scale[..., None], entry.expand(len(scale), -1), integral @ weigh.T / scale)


def _time_scale(curve: Curve, basis: Basis, like: Tensor) -> Tensor:
    """A bump's window; otherwise the age around which the density is high, which a heavy tail cannot move."""
    logs = torch.arange(-24, 24, 0.1, dtype=torch.float64, device=like.device)
    ages = logs.exp()[None]
    density = curve.density(ages).nan_to_num(0.0, 0.0)
    peak = (density * ages).amax(1, keepdim=True).detach()
    # A kernel of no mass has no shape, so any scale will do.
    masses = torch.where(peak > 0, density * ages / peak.clamp_min(1e-300), torch.exp(-(logs**2)))
    if basis != "bump":
        weights = masses**2 / ages
        return ((weights * logs).sum(1, keepdim=True) / weights.sum(1, keepdim=True)).exp().to(like)
    mean, square = ((masses * ages**k).sum(1, keepdim=True) / masses.sum(1, keepdim=True) for k in (1, 2))
    return (mean + _WINDOW * (square - mean**2).clamp_min(1e-6 * square).sqrt()).to(like)


@cache
def _basis(basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A and b at unit scale, and the matrix from a kernel's integral at ``_AGES`` to c."""
    parts = {"bump": [_legendre(1)], "tail": [_exponentials(_TAIL_STATES)], "both": [_legendre(5), _exponentials(14)]}
    joined = side_by_side([StateSpace(*(torch.from_numpy(x)[None] for x in (a, b, b))) for a, b in parts[basis]])
    dynamics, entry = joined.dynamics[0], joined.entry[0]
    responses = torch.linalg.matrix_exp(dynamics * torch.from_numpy(_AGES)[:, None, None]) @ entry
    integrals = torch.linalg.solve(dynamics, (responses - entry).T).T.numpy()
    sizes = np.linalg.norm(integrals, axis=0)
    return dynamics.numpy(), entry.numpy(), np.linalg.pinv(integrals / sizes, 1e-6) / sizes[:, None]


def _legendre(window: float) -> tuple[np.ndarray, np.ndarray]:
    """Nearly the Legendre polynomials on (0, window), and 0 after it: the Padé approximant of a delay."""
    row, column = np.indices((_BUMP_STATES, _BUMP_STATES))
    norms = np.sqrt(2 * np.arange(_BUMP_STATES) + 1.0)
    return -np.where(row < column, (-1.0) ** (column - row), 1) * np.outer(norms, norms) / window, norms


def _exponentials(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Decays over many orders of magnitude, made orthonormal so that the weights do not cancel."""
    rates = np.geomspace(1, 1 / _LONGEST_TAIL, count)
    entry = np.sqrt(2 * rates)
    return np.diag(rates) - np.tril(np.outer(entry, entry)), entry


def side_by_side(parts: list[StateSpace]) -> StateSpace:
    rows, sizes = max(len(part.dynamics) for part in parts), [part.entry.shape[1] for part in parts]
    strips = [
        torch.nn.functional.pad(part.dynamics.expand(rows, -1, -1), (sum(sizes[:k]), sum(sizes[k + 1 :])))
        for k, part in enumerate(parts)
    ]
    entry, readout = (torch.cat([getattr(p, name).expand(rows, -1) for p in parts], 1) for name in ("entry", "readout"))
    return StateSpace(torch.cat(strips, dim=1), entry, readout)


def state_space_error(kernel: Kernel, end: Tensor) -> Tensor:
    """The largest error in the kernel's integral at ages up to ``end``, ``(1 or series,)``."""
    if kernel.is_exponential or kernel.is_exponential_sum or isinstance(kernel, LagKernel):
        return end.new_zeros(1)
    form, ages = state_space(kernel), end * constant(np.geomspace(1e-4, 1, 48), end)
    states = torch.linalg.matrix_exp(form.dynamics[:, None] * ages[..., None, None]) @ form.entry[:, None, :, None]
    integrals = torch.linalg.solve_ex(form.dynamics, (states[..., 0] - form.entry[:, None]).mT)[0]
    return ((form.readout[:, None] @ integrals)[:, 0] - kernel.as_curve().integral(ages)).abs().amax(1)
