"""Causal convolution and its inverse, on rows of shape ``(1 or series, time)``.

Short rows are summed directly, which keeps tiny tails exact and positive. Long rows go through FFTs over
doubling prefixes, so that the rounding of large late values cannot swamp small early ones.
Transforms and tracing go through the same steps as plain operations, without the hand-written backward passes.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core import fused
from torch_mbpp._core.checks import is_traced
from torch_mbpp._core.tensors import windows

_LONGEST_DIRECT = 128
_FEW_ROWS = 48


def convolve(first: Tensor, second: Tensor) -> Tensor:
    """``out[i] = Σ_{k ≤ i} first[k] * second[i - k]``."""
    return _convolve(first, second) if is_traced() else _Convolve.apply(first, second)


def resolvent(weights: Tensor, live: Tensor | None = None) -> Tensor:
    """The solution of ``x = δ + weights ∗ x``, with zeros where ``live`` is false."""
    if live is not None:
        weights = weights.expand(max(len(weights), len(live)), -1)
    return _solve(weights, live) if is_traced() else _Resolvent.apply(weights, live)


def _correlate(grad: Tensor, other: Tensor, rows: int) -> Tensor:
    result = convolve(grad.flip(-1), other).flip(-1)
    return result.sum(0, keepdim=True) if rows == 1 else result


def _toeplitz(values: Tensor) -> Tensor:
    """``out[row, i, j] = values[row, i - j]``, zero above the diagonal."""
    length = values.shape[1]
    return windows(torch.nn.functional.pad(values, (length - 1, 0)), length).flip(-1)


def _convolve_directly(first: Tensor, second: Tensor) -> Tensor:
    if len(first) > len(second):
        first, second = second, first
    if len(first) == 1:
        return second @ _toeplitz(first)[0].T
    if not is_traced() and fused.is_enabled():
        from torch_mbpp._core.fused import convolution

        return torch.from_numpy(convolution.convolve(fused.array(first), fused.array(second)))
    if len(first) <= _FEW_ROWS or is_traced():
        return (_toeplitz(first) @ second[..., None])[..., 0]
    first, second = first.T.contiguous(), second.T.contiguous()
    result = first[0] * second
    for lag, factor in enumerate(first.unbind()[1:], start=1):
        result[lag:].addcmul_(second[:-lag], factor)
    return result.T.contiguous()


def _convolve(first: Tensor, second: Tensor) -> Tensor:
    length = first.shape[1]
    if length <= _LONGEST_DIRECT:
        return _convolve_directly(first, second)
    half = (length + 1) // 2
    late = _levelled(first, second, _fft_size(2 * length - half))[:, half:]
    return torch.cat([_convolve(first[:, :half], second[:, :half]), late], dim=1)


def _cyclic(first: Tensor, second: Tensor, size: int) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(first, size) * torch.fft.rfft(second, size), size)


def _levelled(first: Tensor, second: Tensor, size: int) -> Tensor:
    """The start of ``_cyclic``, with steady growth divided out first: an explosion outruns the doubling prefixes."""
    length = first.shape[1]
    steps = torch.arange(length, dtype=first.dtype, device=first.device)
    rate = torch.maximum(_least_growth(first, steps), _least_growth(second, steps))
    growth = torch.exp(rate.clamp(0, math.log(torch.finfo(first.dtype).max) / 2 / length) * steps)
    return _cyclic(first / growth, second / growth, size)[:, :length] * growth


def _least_growth(values: Tensor, steps: Tensor) -> Tensor:
    """The lowest rate from any value to the last. Dividing out no more than this makes no rounding error larger."""
    logs = values.detach().abs().log()
    return ((logs[:, -1:] - logs[:, :-1]) / steps[1:].flip(0)).nan_to_num(0).amin(1, keepdim=True)


def _fft_size(least: int) -> int:
    """The next size that is a power of 2 times a few 3s and 5s: at most a ninth larger."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def _solve(weights: Tensor, live: Tensor | None) -> Tensor:
    length = weights.shape[1]
    if length <= _LONGEST_DIRECT:
        result = _solve_triangular(weights, live) if is_traced() else _solve_directly(weights)
    else:
        # What the known first half sends into the second is a new input, which meets the same response.
        half = (length + 1) // 2
        early = _solve(weights[:, :half], None if live is None else live[:, :half])
        size = _fft_size(length)
        sent = _cyclic(weights, early, size)[:, half:length]
        result = torch.cat([early, _levelled(sent, early[:, : length - half], size)], dim=1)
    return result if live is None else torch.where(live, result, 0)


def _solve_triangular(weights: Tensor, live: Tensor | None = None) -> Tensor:
    identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
    # Padding that overflowed would spoil the gradients that autograd takes through the solve.
    transfer = _toeplitz(weights) if live is None else _toeplitz(weights) * live[..., None]
    return torch.linalg.solve_triangular(identity - transfer, identity[:, :1], upper=False)[..., 0]


def _solve_directly(weights: Tensor) -> Tensor:
    if fused.is_enabled():
        from torch_mbpp._core.fused import convolution

        return torch.from_numpy(convolution.resolvent(fused.array(weights)))
    if len(weights) <= _FEW_ROWS:
        return _solve_triangular(weights)
    gain = 1 / (1 - weights[:, 0])
    scaled = weights.T.contiguous() * gain
    result = torch.zeros_like(scaled)
    result[0] = gain
    for done, value in enumerate(result.unbind()[:-1], start=1):
        result[done:].addcmul_(scaled[1 : len(scaled) - done + 1], value)
    return result.T.contiguous()


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor) -> Tensor:
        ctx.save_for_backward(first, second)
        result = _convolve(first, second)
        return result if result._base is None else result.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        first, second = ctx.saved_tensors
        return (
            _correlate(grad, second, len(first)) if ctx.needs_input_grad[0] else None,
            _correlate(grad, first, len(second)) if ctx.needs_input_grad[1] else None,
        )


class _Resolvent(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, live: Tensor | None) -> Tensor:
        result = _solve(weights, live).clone()
        ctx.save_for_backward(result, live)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        result, live = ctx.saved_tensors
        grad = grad if live is None else torch.where(live, grad, 0)
        return _correlate(grad, convolve(result, result), len(result)), None


def smooth_convolve(taps: Tensor, values: Tensor) -> Tensor:
    """A causal filter by one FFT, for values that neither explode nor need their tiny tails."""
    length = values.shape[1]
    return _cyclic(taps[:, :length], values, _fft_size(length + min(length, taps.shape[1])))[:, :length]


def row_dft(values: Tensor, lengths: Tensor) -> Tensor:
    """The DFT of each row at its own length ``(rows, 1)``, by Bluestein's method. Rows are 0 beyond their lengths."""
    count = values.shape[1]
    size = _fft_size(2 * count)
    steps = torch.arange(size, device=values.device)
    turns = (torch.minimum(steps, size - steps) ** 2 % (2 * lengths)).to(values.real.dtype) / lengths
    chirp = torch.polar(torch.ones_like(turns), math.pi * turns)
    spread = torch.fft.fft(values * chirp[:, :count].conj(), size) * torch.fft.fft(chirp)
    return torch.fft.ifft(spread)[:, :count] * chirp[:, :count].conj()
