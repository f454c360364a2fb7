"""Checks on a user's own functions, at the values that a search has ended on."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mbpp._core.checks import checking_values
from torch_mbpp._core.grid import Grid
from torch_mbpp._core.shortcuts import is_users
from torch_mbpp._core.terms import total_masses
from torch_mbpp.errors import AccuracyWarning, warn
from torch_mbpp.exogenous import Exogenous
from torch_mbpp.kernels import Kernel
from torch_mbpp.parameters import Amplitude, Parametrised

_STEP, _MISMATCH, _NEGLIGIBLE = 1e-3, 0.25, 1e-5
_POINTS = 32


def check_own_functions(kernel: Kernel, exogenous: Exogenous, grid: Grid) -> None:
    """Warn if their integrals are in doubt, or if the search could not see how a parameter moves a jump."""
    if not checking_values(grid.edges):
        return
    kernel.as_curve().check(grid.end)
    exogenous.check_accuracy(grid)
    for part in dict.fromkeys([*kernel.parametrised_parts(), *exogenous.parametrised_parts()]):
        if isinstance(part, Kernel) and is_users(type(part), "_density"):
            _check_gradients(part, lambda view: view.as_curve().integral(_spread(grid)))
        elif isinstance(part, Exogenous) and is_users(type(part), "_rate") and not part.drivers_read():
            cells = Grid(_spread(grid), 0, False, None)
            _check_gradients(part, lambda view, on=cells: total_masses(view.source_terms(on), on).cumsum(1))


def _spread(grid: Grid) -> Tensor:
    """Times from 0 to the end that are not round numbers, as a jump's may be."""
    return grid.end * torch.linspace(0, 1, _POINTS, dtype=grid.edges.dtype, device=grid.edges.device) ** 2.1


def _check_gradients(part: Parametrised, integrals: Callable[..., Tensor]) -> None:
    """Autograd does not see a jump move, but a difference does."""
    for name, slot in part.parameter_slots().items():
        if not slot.is_free or isinstance(slot.declaration.domain, Amplitude):
            continue
        value = part.values()[name].detach().clone().requires_grad_()
        step = _STEP * value.detach().abs()
        with torch.enable_grad():
            below, at, above = (
                integrals(part.given(parameters={name: value + side * step}, validate=False)).sum(1)
                for side in (-1, 0, 1)
            )
            slope = torch.autograd.grad(at.sum(), value, materialize_grads=True)[0] if at.requires_grad else 0
        back, ahead, size = (one if value.ndim else one.sum() for one in (at - below, above - at, at.abs()))
        # Where the function curves sharply, the two differences themselves disagree.
        slack = _MISMATCH * (back + ahead).abs() / 2 + (ahead - back).abs() + _NEGLIGIBLE * size
        if ((slope * step - (back + ahead) / 2).abs() > slack).any():
            warn(
                f"{name} seems to move a jump of {type(part).__name__}, which gradients do not see, so its fit is "
                "not to be trusted. Return the jump's place from _breaks.",
                AccuracyWarning,
            )
