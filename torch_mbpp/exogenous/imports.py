"""Imported cases, which are seen, beside outside events that are not."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous, require_exogenous
from torch_mbpp.exogenous.observed import Driver
from torch_mbpp.kernels import Kernel
from torch_mbpp.parameters import Amplitude, Bounds

#: Imports' offspring are a multiple of the kernel, so with a ratio of their own its amplitudes stay above this.
LEAST_AMPLITUDE = 1e-6


class Imports(Exogenous):
    """The data's immigrants, which are no part of the counts, and perhaps a background, whose events are.

    Args:
        background: Outside events that are not recorded as immigrants, such as ``Constant()``.
        kernel: The model's own kernel object, to give the immigrants a branching ratio of their own. Its amplitudes
            are then bounded just above 0.
        import_ratio: With ``kernel``, an immigrant's direct offspring. They come after the kernel's delays, and a
            factor r(t) multiplies them as it does all offspring.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> import torch_mbpp as mb
        >>> kernel = mb.LagKernel([1.0], kappa=0.5)
        >>> model = mb.MBPP(kernel, Imports(mb.Constant(1.0), kernel, import_ratio=2.0))
        >>> model([0, 1, 2], endogenous=True, drivers={"immigrants": [10, 0]}).round(decimals=6).tolist()
        [1.0, 21.5]
    """

    def __init__(
        self,
        background: Exogenous | None = None,
        kernel: Kernel | None = None,
        import_ratio: Any = None,
        *,
        frozen: tuple[str, ...] | list[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel) and (kernel is not None or import_ratio is not None):
            raise InputError(f"For an import_ratio, Imports needs the model's kernel, not {type(kernel).__name__}.")
        self.background = None if background is None else require_exogenous(background, "background")
        self.kernel, self.immigrants = kernel, Driver()
        if kernel is not None:
            self.declare("import_ratio", Amplitude(), 0.5 if import_ratio is None else import_ratio)
            _keep_above_zero(kernel)
        self._constrain(frozen, bounds)

    def fertility(self) -> Tensor:
        """An immigrant's offspring as a multiple of another event's, ``(1 or series, 1)``."""
        if self.kernel is None:
            return self._anchor.new_ones(1, 1)
        return self._columns()["import_ratio"] / self.kernel.as_curve().mass().clamp_min(torch.finfo(self.dtype).eps)

    def source_terms(self, grid: Grid) -> list[Term]:
        (seen,) = self.immigrants.source_terms(grid)
        terms = [replace(seen, is_known=True)]
        if self.kernel is not None:
            terms.append(Term(self.fertility() - 1, seen.source, inherited=True, in_counts=False))
        if self.background is not None:
            terms += [replace(term, in_counts=True) for term in self.background.source_terms(grid)]
        return terms


def _keep_above_zero(kernel: Kernel) -> None:
    for name, slot in kernel.parameter_slots().items():
        declared = slot.declaration
        if isinstance(declared.domain, Amplitude) and slot.is_free and (declared.low or 0) < LEAST_AMPLITUDE:
            kernel.set(**{name: kernel.values()[name].detach().clamp_min(LEAST_AMPLITUDE)})
            kernel.bound(name, LEAST_AMPLITUDE, declared.high)
