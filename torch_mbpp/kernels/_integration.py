"""The integrals of a kernel that gives only its density."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mbpp._core.numerics.adaptive import Integrand, Mesh, integral_to, weighted_nodes
from torch_mbpp._core.tensors import constant

_PANELS, _HALVINGS = 32, 40
_POINTS_AT_ONCE = 500_000
# In log time: how far the mesh reaches either way, its panels, and the step over which a tail's slope is measured.
_REACH, _LOG_PANELS, _STEP = 60.0, 160, 5.0


@dataclass(frozen=True)
class Density:
    """A density for ages above 0, its known breaks and its number of rows. ``effort`` multiplies the work."""

    function: Integrand
    breaks: tuple[Tensor, ...]
    rows: int
    device: torch.device

    def mesh(self, ages: Tensor, effort: int = 1) -> Mesh:
        """From 0 to the greatest of ``ages``. It is graded towards 0, to resolve any time scale."""
        end = ages.detach().amax(1, keepdim=True)
        end = end.amax(0, keepdim=True) if self.rows == 1 else end
        graded = [0.5 ** (step / effort) for step in range(_HALVINGS * effort, 0, -1)]
        shares = [0.0, *graded, *range(1, _PANELS * effort + 1)]
        return Mesh.refined(self._causal, end * constant(shares, end) / (_PANELS * effort), self.breaks, effort)

    def integral(self, t: Tensor, effort: int = 1) -> tuple[Tensor, Tensor]:
        """Φ(t), and its error."""
        mesh = self.mesh(t, effort)
        parts = t.split(max(1, _POINTS_AT_ONCE // max(self.rows, len(t))), dim=1)
        return torch.cat([integral_to(self._causal, mesh.edges, part) for part in parts], dim=1), mesh.error

    def mass(self, effort: int = 1) -> tuple[Tensor, Tensor]:
        """Φ(∞), and its error. In log time it needs no knowledge of the kernel's scale."""
        edges = torch.linspace(-_REACH, _REACH, _LOG_PANELS * effort + 1, dtype=torch.float64, device=self.device)[None]
        breaks = [one.double().clamp_min(math.exp(-_REACH)).log() for one in self.breaks]
        mesh = Mesh.refined(self._per_log_age, edges, breaks, effort)
        total = weighted_nodes(self._per_log_age, mesh.edges[:, :-1], mesh.edges.diff())[1].sum((1, 2))[:, None]
        # A power of t, at either end, is an exponential in log time. Two slopes show whether it is one.
        probes = constant([[side * (_REACH - k * _STEP) for k in range(3) for side in (-1, 1)]], edges)
        last, before, earlier = self._per_log_age(probes).split(2, dim=1)
        beyond, rival = (_beyond(last, *pair).sum(1, keepdim=True) for pair in ((before, last), (earlier, before)))
        endless = torch.where(before > last, 0, last * _REACH).sum(1, keepdim=True)
        return total + beyond, mesh.error + (beyond - rival).abs() + endless

    def _causal(self, t: Tensor) -> Tensor:
        return torch.where(t > 0, self.function(torch.where(t > 0, t, 1)), 0)

    def _per_log_age(self, logs: Tensor) -> Tensor:
        ages = logs.exp()
        # A power of t may overflow at absurd ages where the exponential beside it has long been 0.
        return (self.function(ages) * ages).nan_to_num(0.0, math.inf)


def _beyond(last: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    """The mass past a value ``last``, if it goes on falling as it does from ``inner`` to ``outer``."""
    falls = (outer > 1e-100) & (inner > outer * (1 + 1e-6))
    slope = (torch.where(falls, inner, 2) / torch.where(falls, outer, 1)).log() / _STEP
    return torch.where(falls, last, 0) / slope
