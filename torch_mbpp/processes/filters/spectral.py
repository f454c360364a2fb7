"""The best linear prediction for any kernel on complete, even intervals.

Events within an interval are described by their count C and their tilt D towards its end. Both obey linear equations,
C = S₀ + W₀₀∗C − V∗D + ε₀ and D = S₁ + V∗C + W₁₁∗D + ε₁. Eliminating the unobserved D leaves A∗C = S₀ + B∗S₁ + noise,
with noise ε₀ + B∗ε₁, and factoring that noise's spectrum gives the filter that whitens it. The resolvent never
appears, so a supercritical kernel is no special case.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mbpp._core.numerics.convolution import smooth_convolve
from torch_mbpp._core.numerics.scan import delay
from torch_mbpp._core.sources import Counts, total_masses
from torch_mbpp._core.tensors import constant, resize_time
from torch_mbpp.compensators.cell_response import cell_moments, cell_weights
from torch_mbpp.processes.filters.evidence import Evidence

# B falls off like the kernel's slope, so a short filter holds it even when the kernel is long.
_TAPS = 64
_PARTS = 4
_ROOT3 = math.sqrt(3)


def predict_by_spectrum(evidence: Evidence) -> tuple[Tensor, Tensor]:
    grid = evidence.grid
    m0, m1, m2, m3 = cell_moments(evidence.kernel, grid.widths, max(grid.size, _TAPS), degree=3)
    own = cell_weights(m0, m1)
    cross = _ROOT3 * (m1 - m2 - delay(m1 - m2))[:, :_TAPS]
    tilt = (m0 - 3 * m1 + 2 * m3 + delay(6 * m2 - 3 * m1 - 2 * m3))[:, :_TAPS]

    size = 4 * _TAPS
    v = torch.fft.rfft(cross, size)
    b = -v / (1 - torch.fft.rfft(tilt, size))
    cepstrum = torch.fft.irfft(torch.log1p(b.real**2 + b.imag**2), size)
    whitening = torch.exp(-torch.fft.rfft(torch.nn.functional.pad(cepstrum[:, 1 : size // 2], (1, 0)), size))
    on_count, on_tilt, on_rest = (
        torch.fft.irfft(part, size)[:, :_TAPS] for part in (whitening, whitening * b, whitening * (1 - b * v))
    )
    # The present count must enter its own innovation with weight 1; a kernel that makes it negative has exploded.
    lead = on_rest[:, :1] - on_count[:, :1] * own[:, :1]
    lead = torch.where(lead > 0, lead, torch.nan)
    on_count, on_tilt = on_count / lead, on_tilt / lead
    on_events = resize_time(on_rest / lead, grid.size) - smooth_convolve(on_count, own[:, : grid.size])
    on_past = torch.nn.functional.pad(on_events[:, 1:], (1, 0))

    inputs = smooth_convolve(on_count, evidence.outside + evidence.known) - evidence.known
    if not all(isinstance(term.source, Counts) for term in evidence.terms):
        inputs = inputs + smooth_convolve(on_tilt, _outside_tilt(evidence))
    mean = evidence.positive(inputs - smooth_convolve(on_past, evidence.counts + evidence.known))
    variance = smooth_convolve(on_count**2 + on_tilt**2, mean) + smooth_convolve(on_tilt**2, evidence.untimed)
    return mean, variance


def _outside_tilt(evidence: Evidence) -> Tensor:
    grid = evidence.grid
    steps = torch.arange(grid.size * _PARTS + 1, dtype=grid.edges.dtype, device=grid.edges.device)
    parts = replace(grid, edges=grid.widths / _PARTS * steps, spacing=None, live=None, lead=0)
    terms = [term for term in evidence.terms if not isinstance(term.source, Counts)]
    middles = constant([_ROOT3 * ((2 * k + 1) / _PARTS - 1) for k in range(_PARTS)], grid.edges)
    return total_masses(terms, parts).unflatten(1, (-1, _PARTS)) @ middles
