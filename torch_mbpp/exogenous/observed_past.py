"""What a window inherits from the counts before it."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.convolution import convolve
from torch_mbpp._core.numerics.quadrature import gauss_rule
from torch_mbpp._core.observed import NO_PAST, PAST, PAST_IMMIGRANTS
from torch_mbpp._core.sources import Counts, Source, Steps, Waves
from torch_mbpp._core.tensors import resize_time
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous
from torch_mbpp.exogenous.imports import Imports
from torch_mbpp.exogenous.steady_past import SteadyPast
from torch_mbpp.kernels import Kernel, LagKernel


class ObservedPast(Exogenous):
    """The children of the counts before time 0, which come with the data as ``Panel(counts, past=...)``.

    Add it to the model's exogenous function. They count as offspring, not as outside events.

    Args:
        kernel: The model's own kernel object, so that the two share their parameters.
        imports: The model's own :class:`Imports`, if earlier immigrants have a branching ratio of their own.
        otherwise: For those of a panel's series that have no earlier counts. Without it, they inherit nothing.
        reported: The share of the earlier events that the counts hold.

    Example:
        >>> import torch_mbpp as mb
        >>> kernel = mb.LagKernel([0.5, 0.5], kappa=1.0)
        >>> mb.MBPP(kernel, ObservedPast(kernel))(mb.Panel([7, 9], past=[4, 8]).batch()).round(decimals=9).tolist()
        [[6.0, 7.0]]
    """

    def __init__(
        self, kernel: Kernel, imports: Imports | None = None, otherwise: SteadyPast | None = None, reported: float = 1.0
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise InputError(f"ObservedPast needs the model's kernel, not {type(kernel).__name__}.")
        if not isinstance(reported, int | float) or not 0 < reported <= 1:
            raise InputError(f"The rate of events reported must be above 0 and at most 1, but got {reported!r}.")
        self.kernel, self.imports, self.otherwise, self.reported = kernel, imports, otherwise, reported

    def _driver_names(self) -> tuple[str, ...]:
        return PAST, PAST_IMMIGRANTS, NO_PAST

    def _observed_rows(self) -> dict[str, int]:
        return {"the past": self._drivers[PAST].rows} if PAST in self._drivers else {}

    def source_terms(self, grid: Grid) -> list[Term]:
        if PAST not in self._drivers:
            raise InputError(
                "The model conditions on earlier counts, but these data have none. Give the rows before --origin too; "
                "in Python, call the model on a batch of Panel(counts, past=...)."
            )
        seen = {name: self._drivers[name].to(self.device, self.dtype) for name in self._driver_names()}
        fertility = 1.0 if self.imports is None else self.imports.fertility()
        events = seen[PAST].counts / self.reported + fertility * seen[PAST_IMMIGRANTS].counts
        parents = replace(seen[PAST], counts=events)
        children = Term(self._anchor.new_ones(1, 1), _children(self.kernel, parents, grid), inherited=True)
        unseen = [] if self.otherwise is None else self.otherwise.source_terms(grid)
        return [children, *(term.scaled(seen[NO_PAST].counts) for term in unseen)]


def _children(kernel: Kernel, parents: Steps, grid: Grid) -> Source:
    """Of ``parents`` by their age at time 0. The rate of the oldest step holds for all greater ages."""
    curve, ages, counts = kernel.as_curve(), parents.edges[:, :-1], parents.counts[:, :-1]
    if kernel.is_exponential:
        jump, decay = curve.exponentials()
        within = -torch.expm1(-decay * parents.edges.diff()[:, :-1])
        rates = parents.rates * torch.exp(-decay * ages) * torch.nn.functional.pad(within, (0, 1), value=1.0)
        return Waves(*torch.broadcast_tensors(rates.sum(1, keepdim=True) * jump / decay + 0j, -decay + 0j))

    def born(starts: Tensor, widths: Tensor) -> Tensor:
        """The children so far of an event whose age is uniform over each span."""
        if isinstance(kernel, LagKernel):
            return curve.integral(starts + widths / 2)
        # Squared nodes crowd at age 0, where a short kernel rises.
        nodes, weights = gauss_rule(8, starts)
        return curve.integral(starts[..., None] + widths[..., None] * nodes**2) @ (2 * nodes * weights)

    size, width = counts.shape[1], parents.edges[:, 1:2]
    if parents.spacing is not None and grid.spacing is not None and abs(parents.spacing / grid.spacing - 1) < 1e-9:
        by_lag = born(torch.arange(size + grid.size).to(width) * width[:1], width[:1])
        recent = convolve(by_lag.diff(), resize_time(counts.flip(1), size + grid.size - 1))[:, size - 1 :]
        oldest = by_lag[:, size:]
    else:
        so_far = born(grid.edges[..., None] + ages[:, None, :-1], width[..., None])
        recent = (so_far.diff(dim=1) * counts[:, None]).sum(2)
        oldest = born(grid.edges[:, :-1] + ages[:, -1:], grid.edges.diff())
    return Counts((recent + parents.rates[:, -1:] * grid.widths * (curve.mass() - oldest)).clamp_min(0))
