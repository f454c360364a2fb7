"""The first-order linear recurrence, in linear time on a CPU and in logarithmically many steps elsewhere."""

from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.checks import is_transformed
from torch_mbpp._core.devices import takes_gpu_path

_LONGEST_LOOP = 128
_BLOCK = 32


def linear_scan(decay: Tensor, drive: Tensor) -> Tensor:
    """``y[i] = decay[i] * y[i - 1] + drive[i]`` along the last dimension, from ``y[-1] = 0``."""
    decay, drive = torch.broadcast_tensors(decay, drive)
    if torch.compiler.is_compiling() or takes_gpu_path(drive.device) or is_transformed():
        return _doubling_scan(decay, drive)
    return _LinearScan.apply(decay, drive)


def _doubling_scan(decay: Tensor, values: Tensor) -> Tensor:
    """Hillis and Steele's scan, in plain operations: each round doubles the number of steps that a value sums."""
    reach, span = decay[..., 1:], 1
    while span < values.shape[-1]:
        later = torch.addcmul(values[..., span:], reach, values[..., :-span])
        values = torch.cat([values[..., :span], later], dim=-1)
        reach, span = reach[..., span:] * reach[..., :-span], 2 * span
    return values


class SteadyScan:
    """``y[i + 1] = exp(rate) * y[i] + drive[i]`` from ``y[0] = 0``, at one call per doubling and without gradients."""

    def __init__(self, rate: Tensor, length: int) -> None:
        rounds = (length - 1).bit_length()
        spans = torch.arange(rounds, dtype=rate.dtype, device=rate.device).exp2_()
        # An infinite factor would make NaN of the zeros in front.
        self._factors = (rate[..., None] * spans).exp_().clamp_max_(torch.finfo(rate.dtype).max).unbind(-1)

    def __call__(self, drive: Tensor) -> Tensor:
        length = drive.shape[-1]
        front = 1 << max(len(self._factors) - 1, 0)
        values = torch.nn.functional.pad(drive[..., :-1], (front + 1, 0))
        spare = torch.zeros_like(values)
        for level, factor in enumerate(self._factors):
            earlier = values.narrow(-1, front - (1 << level), length)
            torch.addcmul(values[..., front:], earlier, factor, out=spare[..., front:])
            values, spare = spare, values
        return values[..., front:]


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
