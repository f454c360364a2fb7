"""What every filter starts from."""

from functools import cached_property

import torch
from torch import Tensor

from torch_mbpp._core.numerics.convolution import smooth_convolve
from torch_mbpp._core.numerics.scan import delay, linear_scan
from torch_mbpp._core.sources import Impulses, merge_counts, scored_masses, total_masses
from torch_mbpp.data import Batch
from torch_mbpp.processes.base import Process


class Evidence:
    """Per interval of the grid, those before the first edge included.

    Attributes:
        counts: The observed counts, 0 where ``seen`` is false.
        outside: The expected outside events that belong to the counts.
        known: Observed immigrants. Their number is no surprise.
        untimed: Those of them whose time within the interval is.
    """

    def __init__(self, model: Process, batch: Batch, endogenous: bool, eps: float) -> None:
        self.model, self.kernel, self.grid, self.eps = model, model.kernel, batch.grid, eps
        self.counts, self.seen = (torch.nn.functional.pad(t, (self.grid.lead, 0)) for t in (batch.counts, batch.mask))
        self.terms = merge_counts(model.exogenous.source_terms(self.grid), self.grid)
        zeros = torch.zeros_like(self.counts)
        self.outside = zeros + scored_masses(self.terms, self.grid, endogenous)
        observed = [term for term in self.terms if endogenous and not term.inherited]
        counted = [term for term in observed if not isinstance(term.source, Impulses)]
        self.known, self.untimed = (total_masses(part, self.grid) if part else zeros for part in (observed, counted))

    def positive(self, mean: Tensor) -> Tensor:
        """A linear prediction can dip below 0 after a burst. This floors it smoothly, far under any usual value."""
        floor = self._floor
        return floor + floor * torch.nn.functional.softplus(2 * (mean / floor - 1)) / 2

    @cached_property
    def _floor(self) -> Tensor:
        own_children = self.known * self.kernel.as_curve().integral(self.grid.widths / 4)
        return (self.outside + own_children + self._earlier_children()) / 8 + self.eps

    def _earlier_children(self) -> Tensor:
        """The direct children of earlier events, had each come at the start of its interval."""
        kernel, grid, events = self.kernel, self.grid, self.counts + self.known
        if kernel.is_exponential:
            fading = torch.exp(-kernel.as_curve().exponentials()[1] * grid.widths)
            return delay(linear_scan(fading, fading * events)) * kernel.as_curve().integral(grid.widths)
        if grid.even:
            weights = kernel.as_curve().density(grid.edges[:, 1:-1] + grid.widths / 2) * grid.widths
            return smooth_convolve(torch.nn.functional.pad(weights, (1, 0)), events).clamp_min(0)
        middles = (grid.edges[:, 1:] + grid.edges[:, :-1]) / 2
        weights = kernel.as_curve().density(middles[..., None] - grid.edges[:, None, :-1]).tril(-1)
        return (weights @ events[..., None])[..., 0] * grid.widths
