"""Running the filter in torch or compiled, and its derivatives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core import fused
from torch_mbpp._core.numerics.derivatives import row_gradients
from torch_mbpp.data import Batch
from torch_mbpp.modulation.drift import shared_drift
from torch_mbpp.processes.base import Process
from torch_mbpp.processes.filter import recursion
from torch_mbpp.processes.filter.carried import Carried, compiles
from torch_mbpp.processes.filter.common import gather, lacks_evidence
from torch_mbpp.processes.filter.system import System, system_of

# States times leaves. The fused loop's code grows faster than that.
_MOST_SENSITIVITIES = 80
_ONE_SIDED_STEP, _TWO_SIDED_STEP, _LEAST_SIZE = 1e-6, 1e-5, 1e-3


@dataclass(frozen=True)
class Filter:
    """A model that holds its drivers, on a batch. Moments are ``(2, series, intervals)``: the means and variances.

    Attributes:
        dispersion: The events' extra variance per unit of their mean: a number or ``(series,)``. With ``None`` they
            have no variance at all, and reports are Poisson about their mean, as in the MBPP.
        eps: The least expected count.
    """

    model: Process
    batch: Batch
    endogenous: bool = False
    dispersion: Tensor | float | None = 0.0
    eps: float = 1e-9

    def system(self) -> System:
        """A shared drift is that of the batch's series, unless the batch brings the evidence of all."""
        system = self._system()
        return replace(system, evidence=gather(system, self.batch)[0]) if lacks_evidence(system) else system

    def _system(self, factored: bool = False) -> System:
        dispersion = self.dispersion.reshape(-1, 1) if isinstance(self.dispersion, Tensor) else self.dispersion
        return system_of(
            self.model, self.batch, self.endogenous, dispersion=dispersion, eps=self.eps, factored=factored
        )

    def moments(self) -> Tensor:
        """With gradients. The intervals before the batch's first edge are included."""
        if not self._compiles():
            return self._in_torch()
        if not torch.is_grad_enabled():
            return self._compiled()
        values = self._values()
        if self._has_undeclared_gradients():
            return self._in_torch()
        return _ByDifferences.apply(self, *values.values())

    def linearised(self, leaves: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The moments, and their derivatives ``(leaves, 2, series, intervals)`` by each row's leaves.

        One run takes the series again for each leaf, with that leaf nudged. That is many times faster than autograd
        through a loop over time, and good to about 1e-6.
        """
        values, steps = self._nudged(leaves)
        with torch.no_grad():
            found = self._at_each(values)
            return found[0], (found[1:] - found[0]) / steps[:, None, :, None]

    def scored(self, leaves: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor] | None:
        """The counts' log-likelihood, its gradient and its information, where one compiled loop can give them."""
        if not (fused.is_enabled() and self._compiles() and self.model.kernel.is_exponential):
            return None
        from torch_mbpp.processes.filter.scoring import scored

        values, steps = self._nudged(leaves)
        with torch.no_grad():
            system = self._widened(values)._system(factored=True)
            if lacks_evidence(system) or system.start.shape[1] * len(leaves) > _MOST_SENSITIVITIES:
                return None
            return scored(system, steps, pad(self.batch.effective_weights, (self.batch.grid.lead, 0)))

    def _nudged(self, leaves: Sequence[Tensor]) -> tuple[dict[str, Tensor], Tensor]:
        """Sets of values: those at the leaves, and then with each one nudged. And the nudges, ``(leaves, series)``."""
        values, rows = self._values(), len(self.batch)
        steps = _ONE_SIDED_STEP * torch.stack(list(leaves)).detach().abs().clamp_min(_LEAST_SIZE)
        moves = {name: row_gradients(value.expand(rows), leaves) * steps for name, value in values.items()}
        return {name: values[name].detach() + pad(move, (0, 0, 1, 0)) for name, move in moves.items()}, steps

    def _values(self) -> dict[str, Tensor]:
        """All that the moments depend on. A parameter's name is never empty, so the dispersion takes that one."""
        return self.model.values() | ({"": self.dispersion} if isinstance(self.dispersion, Tensor) else {})

    def _at(self, values: dict[str, Tensor]) -> "Filter":
        model = self.model.given(parameters={name: value for name, value in values.items() if name}, validate=False)
        return replace(self, model=model, dispersion=values.get("", self.dispersion))

    def _at_each(self, values: dict[str, Tensor]) -> Tensor:
        """The moments at several sets of values, each ``(sets, series)``."""
        return self._widened(values).moments().unflatten(1, (-1, len(self.batch))).transpose(0, 1)

    def _widened(self, values: dict[str, Tensor]) -> "Filter":
        sets, rows = next(iter(values.values())).shape
        again = torch.arange(rows, device=self.model.device).repeat(sets)
        wide = replace(self, model=self.model.given(rows=again, validate=False), batch=self.batch.take(again))
        return wide._at({name: value.flatten() for name, value in values.items()})

    def _compiles(self) -> bool:
        # Only the compiled filter can score series that share a drift, however short they are.
        return compiles(self.batch.counts, math.inf if shared_drift(self.model) else self._steps)

    @property
    def _steps(self) -> int:
        return self.batch.grid.size

    def _has_undeclared_gradients(self) -> bool:
        """Whether anything else wants a gradient: a network's weights, a driver, or the counts."""
        system = self._at({name: value.detach() for name, value in self._values().items()}).system()
        return any(part.requires_grad for part in (*vars(system).values(), *system.given) if isinstance(part, Tensor))

    def _in_torch(self) -> Tensor:
        system = self._system()
        if not lacks_evidence(system):
            return torch.stack(recursion.moments(system))
        evidence, _, factors = gather(system, self.batch)
        return torch.stack(recursion.moments(replace(system, evidence=evidence))) * factors

    def _compiled(self) -> Tensor:
        system = self._system(factored=True)
        if lacks_evidence(system):
            _, moments, factors = gather(system, self.batch)
            return moments * factors
        return Carried.until(system, system.lengths).moments


class _ByDifferences(torch.autograd.Function):
    """The compiled loop, with central differences for its gradient. Higher derivatives come from torch."""

    @staticmethod
    def forward(ctx: Any, run: Filter, *values: Tensor) -> Tensor:
        ctx.run = run
        ctx.save_for_backward(*values)
        return run.moments()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        run = ctx.run
        values = dict(zip(run._values(), ctx.saved_tensors, strict=True))
        wanted = [name for name, needed in zip(values, ctx.needs_input_grad[1:], strict=True) if needed]
        if torch.is_grad_enabled():
            # One value may be a function of another, and only its direct effect is asked for.
            values = {name: value.view_as(value) for name, value in values.items()}
            inputs = [values[name] for name in wanted]
            moments = run._at(values)._in_torch()
            found = list(torch.autograd.grad(moments, inputs, seed, create_graph=True, materialize_grads=True))
        else:
            # Two values, each moved up and down, fill the lanes of the compiled loop.
            found = [slope for k in range(0, len(wanted), 2) for slope in _slopes(run, values, wanted[k : k + 2], seed)]
        return None, *map(dict(zip(wanted, found, strict=True)).get, values)


def _slopes(run: Filter, values: dict[str, Tensor], names: list[str], seed: Tensor) -> Iterator[Tensor]:
    """Of the moments along ``seed``, by each named value."""
    sets = {name: value.expand(2 * len(names), seed.shape[1]).clone() for name, value in values.items()}
    steps = [_TWO_SIDED_STEP * torch.where(values[name] != 0, values[name].abs(), _LEAST_SIZE) for name in names]
    for k, (name, step) in enumerate(zip(names, steps, strict=True)):
        sets[name][2 * k : 2 * k + 2] += seed.new_tensor([[1], [-1]]) * step
    for name, step, (above, below) in zip(names, steps, run._at_each(sets).split(2), strict=True):
        slope = torch.where(seed != 0, seed * (above - below), 0).sum(dim=(0, 2)) / (2 * step)
        yield slope.sum_to_size(values[name].shape)
