"""Muon (Jordan et al., 2024). Torch's own needs release 2.9, and works in bfloat16, which many CPUs only emulate."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
# Muon's odd quintic. Five rounds of it take every singular value that is not tiny to about 1.
_QUINTIC, _ROUNDS = (3.4445, -4.775, 2.0315), 5
# The usual size of an entry of Adam's step, so that one learning rate serves both.
_ADAM_STEP = 0.2


class Muon(torch.optim.AdamW):
    """AdamW, except that each of ``matrices`` steps as far in its momentum's weak directions as in the strong ones."""

    def __init__(
        self, parameters: Sequence[Tensor], matrices: Sequence[Tensor], lr: float, weight_decay: float
    ) -> None:
        chosen = set(matrices)
        super().__init__([one for one in parameters if one not in chosen], lr, weight_decay=weight_decay)
        if own := [one for one in parameters if one in chosen]:
            self.add_param_group({"params": own})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups[1:]:
            for matrix in group["params"]:
                if matrix.grad is not None:
                    self._move(matrix, matrix.grad, group["lr"], group["weight_decay"])
                    # AdamW passes over a parameter without a gradient.
                    matrix.grad = None
        super().step()
        return loss

    @torch.no_grad()
    def _move(self, matrix: Tensor, gradient: Tensor, rate: float, decay: float) -> None:
        # AdamW loads no state that lacks a step.
        state = self.state[matrix] = self.state[matrix] or {"step": 0, "momentum": torch.zeros_like(matrix)}
        direction = _orthogonalised(gradient.lerp(state["momentum"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM))
        matrix.mul_(1 - rate * decay).sub_(direction, alpha=rate * _ADAM_STEP * max(matrix.shape) ** 0.5)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """About UVᵀ, for the matrix UΣVᵀ."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    first, third, fifth = _QUINTIC
    result = (matrix / (matrix.norm() + 1e-12)).float()
    for _ in range(_ROUNDS):
        gram = result @ result.T
        result = result.addmm(gram.addmm(gram, gram, beta=third, alpha=fifth), result, beta=first)
    return result.to(matrix.dtype)
