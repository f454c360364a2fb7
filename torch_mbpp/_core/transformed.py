"""What ``torch.func`` hides of a tensor, for decisions on the host. A custom function is shown every level."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.checks import is_transformed


def every_copy(values: Tensor) -> Tensor:
    """``(copies, *shape)``, detached and readable. Outside ``vmap`` there is one copy."""
    return _EveryCopy.apply(values.detach()) if is_transformed() else values.detach()[None]


def is_differentiated(tensor: Tensor) -> bool:
    """Whether autograd or any enclosing transform takes a derivative by it."""
    if not is_transformed():
        return tensor.requires_grad
    seen: set[bool] = set()
    _Watch.apply(tensor, seen.add)
    return True in seen


class _Watch(torch.autograd.Function):
    @staticmethod
    def forward(tensor: Tensor, report: Callable[[bool], None]) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        tensor, ctx.report = inputs
        ctx.report(tensor.requires_grad)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        ctx.report(True)
        return tangent

    @staticmethod
    def vmap(info: Any, dims: tuple[int, None], tensor: Tensor, report: Callable[[bool], None]) -> tuple[Tensor, int]:
        return _Watch.apply(tensor, report), dims[0]


class _EveryCopy(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values[None].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: tuple[int], values: Tensor) -> tuple[Tensor, None]:
        return every_copy(values.movedim(dims[0], 0)).flatten(0, 1), None
