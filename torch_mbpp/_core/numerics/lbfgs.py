"""Small smooth problems, by torch's L-BFGS."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Torch's own imports its whole compiler, which takes seconds. So does its ``zero_grad``."""
        self.param_groups.append(self.defaults | param_group)


def minimum(function: Callable[[Tensor], Tensor], start: Tensor, iterations: int, tolerance: float) -> Tensor:
    """Where ``function`` is least. Gradients must be on."""
    point = start.clone().requires_grad_()

    def evaluate() -> Tensor:
        value = function(point)
        point.grad = torch.autograd.grad(value, point)[0]
        return value

    _LBFGS([point], max_iter=iterations, tolerance_change=tolerance, line_search_fn="strong_wolfe").step(evaluate)
    return point.detach()
