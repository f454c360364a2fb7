"""The first-order linear recurrence, in linear time and few Python steps."""

from typing import Any

import torch
from torch import Tensor

_LONGEST_LOOP = 128
_BLOCK = 32


def linear_scan(decay: Tensor, drive: Tensor) -> Tensor:
    """``y[i] = decay[i] * y[i - 1] + drive[i]`` along the last dimension, from ``y[-1] = 0``."""
    return _LinearScan.apply(*torch.broadcast_tensors(decay, drive))


def scan_in_place(decay: Tensor, values: Tensor) -> Tensor:
    """The same along the first dimension, without gradients. Each step of ``decay`` broadcasts against its own."""
    length = len(values)
    decay = decay.unflatten(0, (-1, *[1] * (values.ndim - decay.ndim)))
    decay = decay.expand(length, *decay.shape[1:])
    if length <= _LONGEST_LOOP:
        steps = values.unbind()
        for previous, current, factor in zip(steps, steps[1:], decay.unbind()[1:], strict=False):
            current.addcmul_(previous, factor)
        return values

    # Scan inside all blocks at once, then across the blocks' ends, then carry each end into the next block.
    whole = length - length % _BLOCK
    blocks, decays = values[:whole].unflatten(0, (-1, _BLOCK)), decay[:whole].unflatten(0, (-1, _BLOCK))
    scan_in_place(decays.transpose(0, 1), blocks.transpose(0, 1))
    reach = decays.cumprod(1)
    ends = scan_in_place(reach[:, -1], blocks[:, -1].clone())
    blocks[1:].addcmul_(reach[1:], ends[:-1, None])
    scan_in_place(decay[whole - 1 :], values[whole - 1 :])
    return values


class _LinearScan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, decay: Tensor, drive: Tensor) -> Tensor:
        values = drive.movedim(-1, 0).clone(memory_format=torch.contiguous_format)
        result = scan_in_place(decay.movedim(-1, 0), values).movedim(0, -1).contiguous()
        ctx.save_for_backward(decay, result)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        decay, result = ctx.saved_tensors
        adjoint = linear_scan(decay.flip(-1).roll(1, -1), grad.flip(-1)).flip(-1)
        return adjoint * delay(result) if ctx.needs_input_grad[0] else None, adjoint


def delay(values: Tensor) -> Tensor:
    """Each value one step later, with 0 in front."""
    return torch.nn.functional.pad(values[..., :-1], (1, 0))
