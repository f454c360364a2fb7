"""Many small matrices ``(size, size, rows)``, with no read from the device."""

import torch
from torch import Tensor

from torch_mbpp._core.devices import takes_gpu_path

_SIGN_STEPS = 30
#: From this size, it pays to solve the matrices one by one.
LARGE = 32


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """For positive definite matrices and ``right`` ``(size, rows)``."""
    if takes_gpu_path(matrix.device) or len(right) >= LARGE:
        return torch.linalg.solve_ex(matrix.permute(2, 0, 1), right.T[..., None]).result[..., 0].T
    # LAPACK would take each matrix on its own, so this is Gauss–Jordan without pivoting.
    system = torch.cat([matrix, right[:, None]], dim=1)
    for column in range(len(right)):
        row = system[column, column:] / system[column, column]
        system[:, column:] -= system[:, column, None] * row
        system[column, column:] = row
    return system[:, -1]


def matrix_abs(symmetric: Tensor) -> Tensor:
    """The matrix with its negative eigenvalues turned positive, by Newton–Schulz steps towards its sign."""
    scale = symmetric.diagonal().abs().sqrt()
    scale = torch.where(scale > 0, scale, 1)
    scales = scale[:, :, None] * scale[:, None]
    balanced = symmetric.permute(2, 0, 1) / scales
    sign = balanced / torch.linalg.matrix_norm(balanced, keepdim=True).clamp_min(1e-300)
    for _ in range(_SIGN_STEPS):
        sign = torch.baddbmm(sign, sign, sign @ sign, beta=1.5, alpha=-0.5)
    positive = balanced @ sign
    return ((positive + positive.mT) / 2 * scales).permute(1, 2, 0)


def uncoupled(matrix: Tensor, held: Tensor) -> Tensor:
    """Without the off-diagonal entries of the coordinates ``held`` ``(size, rows)``."""
    identity = torch.eye(len(held), dtype=torch.bool, device=held.device)[..., None]
    return torch.where(identity | ~(held[:, None] | held), matrix, 0)
