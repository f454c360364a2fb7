"""The damped Newton step inside a box, for many small problems. Problems are the last dimension."""

import torch
from torch import Tensor

from torch_mbpp._core import fused
from torch_mbpp._core.devices import takes_gpu_path
from torch_mbpp._core.numerics.small_matrices import LARGE, solve
from torch_mbpp._core.search_rules import ROUNDS


def boxed_step(gradient: Tensor, curvature: Tensor, damping: Tensor | float, low: Tensor, high: Tensor) -> Tensor:
    """Nearly minimise ``g·d + d·(H + damping·diag H)·d / 2`` over ``low <= d <= high``.

    A coordinate that would leave the box is pinned to its side, and the others are solved again.
    """
    if fused.is_enabled() and len(gradient) < LARGE:
        from torch_mbpp._core.fused import step as compiled

        parts = gradient, curvature, damping + torch.zeros_like(gradient[0]), low, high
        return torch.from_numpy(compiled.boxed_steps(*(fused.array(part.movedim(-1, 0)) for part in parts))).T
    diagonal = curvature.diagonal().T
    identity = torch.eye(len(gradient), dtype=gradient.dtype, device=gradient.device)[..., None]
    damped = curvature + identity * (damping * diagonal)
    pinned = ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)) | (diagonal <= 0) | (low >= high)
    step, downhill = torch.zeros_like(gradient), -gradient
    for _ in range(ROUNDS):
        system = torch.where(pinned[:, None], identity, damped)
        # Pivoting may round a pinned coordinate off its side.
        free = torch.where(pinned, step, solve(system, torch.where(pinned, step, downhill)))
        step = torch.clamp(free, low, high)
        leaving = step != free
        # A further round would give the same step. On a GPU, to ask that costs more than the round.
        if not takes_gpu_path(step.device) and not leaving.any():
            break
        pinned = pinned | leaving
    return step


def predicted_fall(gradient: Tensor, curvature: Tensor, step: Tensor) -> Tensor:
    return -(step * (gradient + (curvature * step).sum(1) / 2)).sum(0)
