"""Whittle's spectral likelihood for a stationary series.

A stationary Hawkes process with mean rate m has the spectrum m/|1 − H(ω)|², where H is the kernel's Fourier transform
(Hawkes, 1971). Counting in intervals averages over a box, which multiplies that by sinc²(ω/2), and then samples once
an interval, which folds the aliases ωₖ = ω + 2πk onto ω. With an interval as the unit of time,

    f(ω) = m·Σₖ sinc²(ωₖ/2)/|1 − H(ωₖ)|² = m·(1 + Σₖ sinc²(ωₖ/2)·(|1 − H(ωₖ)|⁻² − 1)),

since the sinc² alone sum to 1. The last sum is the *excess* over Poisson counts, and converges much the faster.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.convolution import row_dft
from torch_mbpp._core.numerics.derivatives import row_jacobian
from torch_mbpp._core.sources import pick
from torch_mbpp._core.terms import total_masses
from torch_mbpp.compensators.cell_response import cell_moments, cell_weights
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses.objective import Objective, check_counts_and_model
from torch_mbpp.observations import CountDistribution
from torch_mbpp.processes import Process

_ALIASES = 8


class WhittleLoss(Objective):
    """Σ (log f + I/f) over the Fourier frequencies in (0, π], for a stationary Hawkes process counted in intervals.

    I is the centred periodogram and f the spectrum of the counts. The mean count plays no part, so the fitted
    background need not reproduce it. It needs a constant background, a branching ratio below 1, and complete,
    even intervals.
    """

    mean_only = False
    _uses_method = False
    _has_lasting_scores = True

    def forward(self, model: Process, batch: Batch) -> Tensor:
        """The loss of each series: this loss needs the model, not just its expected counts."""
        return self.objective(model, batch)

    def check_data(self, model: Process, batch: Batch) -> None:
        check_counts_and_model(self, model, batch)
        remedy = "Use the conditional loss, which has no such limit."
        if model.needs_filter or model.background is not None:
            raise InputError(f"The Whittle loss needs a stationary process, with no modulation or reporting. {remedy}")
        if not batch.is_regular or batch.weights is not None:
            raise InputError(f"The Whittle loss needs even intervals from time 0, with no gaps or weights. {remedy}")
        grid = batch.grid
        for term in model.on(batch).exogenous.source_terms(grid):
            masses = term.source.masses(grid)
            varies = bool(grid.without_padding(~torch.isclose(masses, masses[:, :1])).any())
            if varies and (term.weight.requires_grad or bool(term.weight.any())):
                raise InputError(f"The Whittle loss needs a constant background, such as Constant(). {remedy}")

    def footprint(self, model: Process, batch: Batch) -> int:
        return batch.grid.size * _ALIASES

    def _objective(self, model: Process, batch: Batch) -> Tensor:
        spectrum, used = self._spectrum(model, batch)
        periodogram = self._centred_dft(batch)[:, 1 : used.shape[1] + 1].abs().square() / batch.lengths[:, None]
        return torch.where(used, spectrum.log() + periodogram / spectrum, 0).sum(1)

    def interval_scores(self, model: Process, batch: Batch, leaves: Sequence[Tensor]) -> Tensor:
        """The score is a quadratic form in the whitened series. Split by time, it keeps the fourth cumulants.

        With w the counts' transform over √f, the score is a constant less Σⱼ |wⱼ|²·∂log fⱼ/2n, over all frequencies
        but 0. By Parseval that sum is Σₜ uₜ·vₜ/2, where u and v are w and w·∂log f taken back to time. Centring the
        parts stands in for the constant.
        """
        spectrum, used = self._spectrum(model, batch)
        lengths, size = batch.lengths[:, None], batch.counts.shape[1]
        index = torch.arange(size, device=lengths.device)
        folded = (torch.minimum(index, lengths - index) - 1).clamp(0, used.shape[1] - 1)
        inside = (index > 0) & (index < lengths)
        white = self._centred_dft(batch) / pick(spectrum.detach(), folded).sqrt() * inside

        def in_time(values: Tensor) -> Tensor:
            return row_dft(values.conj(), lengths).real / lengths

        slopes = row_jacobian(spectrum.log(), leaves)
        parts = torch.stack([-in_time(white) * in_time(white * pick(slope, folded)) / 2 for slope in slopes])
        return (parts - (parts * batch.mask).sum(2, keepdim=True) / lengths) * batch.mask

    def predict(self, model: Process, batch: Batch) -> CountDistribution:
        return model.predict(batch, conditional=True)

    def _centred_dft(self, batch: Batch) -> Tensor:
        lengths = batch.lengths[:, None].clamp_min(1)
        return row_dft((batch.counts - batch.counts.sum(1, keepdim=True) / lengths) * batch.mask, lengths)

    def _spectrum(self, model: Process, batch: Batch) -> tuple[Tensor, Tensor]:
        """f at each series' own Fourier frequencies, and which of them lie in (0, π]."""
        grid, lengths = batch.grid, batch.lengths[:, None].clamp_min(2)
        index = torch.arange(1, max(grid.size // 2, 1) + 1, device=lengths.device)
        used = index <= batch.lengths[:, None] // 2
        index = torch.minimum(index, lengths // 2)
        ratio = model.kernel.as_curve().mass()
        rate = total_masses(model.exogenous.source_terms(grid), grid)[:, :1] / torch.where(
            ratio < 1, 1 - ratio, torch.nan
        )
        by_formula = model.kernel.as_curve().has_formula("fourier")
        excess = (_excess_by_formula if by_formula else _excess_on_cells)(model.kernel, index, lengths, grid)
        return rate * (1 + excess), used


def _aliases(index: Tensor, lengths: Tensor, first: int, last: int) -> Tensor:
    """The Fourier indices j + k·n that fold onto each j, for k from ``first`` up to ``last``."""
    return index[..., None] + lengths[..., None] * torch.arange(first, last, device=index.device)


def _excess_by_formula(kernel: Kernel, index: Tensor, lengths: Tensor, grid: Grid) -> Tensor:
    """From the nearest aliases, and an integral for the rest. ``cycles`` is ωₖ/2π."""
    cycles = _aliases(index, lengths, -_ALIASES, _ALIASES).to(grid.edges.dtype) / lengths[..., None]
    transform = kernel.as_curve().fourier(2 * math.pi * cycles.flatten(1) / grid.widths)
    terms = torch.sinc(cycles) ** 2 * (_amplification(transform).unflatten(1, cycles.shape[1:]) - 1)
    # Beyond the outermost, at x cycles, terms fall as C/u⁴. Their sum is about ∫ from x + ½, which is C/3(x + ½)³.
    outer = cycles[..., [0, -1]].abs()
    return terms.sum(2) + (terms[..., [0, -1]] * outer**4 / (3 * (outer + 0.5) ** 3)).sum(2)


def _excess_on_cells(kernel: Kernel, index: Tensor, lengths: Tensor, grid: Grid) -> Tensor:
    """The same for any kernel, from cells that split each interval.

    On cells there are only as many aliases as cells, and the box's sinc² becomes that of a sum of cells.
    """
    cells = 2 * _ALIASES
    mass, lean = cell_moments(kernel, grid.widths / cells, grid.size * cells)
    within = torch.arange(grid.size * cells, device=index.device) < lengths * cells
    transform = row_dft(cell_weights(mass, lean) * within, lengths * cells)
    aliases = _aliases(index, lengths, 0, cells).clamp_max(grid.size * cells - 1)
    cycles = aliases.to(mass.dtype) / lengths[..., None]
    window = (torch.sin(math.pi * cycles) / (cells * torch.sin(math.pi * cycles / cells))) ** 2
    return (window * (_amplification(pick(transform, aliases.flatten(1))).view_as(window) - 1)).sum(2)


def _amplification(transform: Tensor) -> Tensor:
    """|1 − H|⁻²."""
    return 1 / ((1 - transform.real) ** 2 + transform.imag**2)
