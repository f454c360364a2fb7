"""The compiled filter under way: it can stop after any interval, and go on."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.fused import array
from torch_mbpp.processes.filter.system import System


class Carried:
    """On the CPU, without gradients. Its tensors may be replaced between two stretches.

    Attributes:
        state: ``(series, state)`` given the reports so far, like ``covariance``.
        used: What depletion counts by now, ``(series,)``.
        moments: The reports' means and variances ``(2, series, intervals)``; 1 where the filter has not been.
        reached: How many intervals each series has behind it.
    """

    def __init__(self, system: System) -> None:
        parts = vars(system) | {"given": torch.stack(system.given)}
        parts["evidence"] = torch.empty(0, 0, 0, dtype=torch.float64) if system.evidence is None else system.evidence
        del parts["start"], parts["lengths"]
        self._system = [array(part.cpu()) if isinstance(part, Tensor) else part for part in parts.values()]
        (rows, length), start = system.given.report.shape, system.mixed(system.start).detach().cpu()
        self.covariance = start.expand(rows, -1, -1).clone(memory_format=torch.contiguous_format)
        self.state, self.used = start.new_zeros(rows, start.shape[1]), start.new_zeros(rows)
        self.moments, self.reached = start.new_ones(2, rows, length), np.zeros(rows, dtype=np.int64)

    def advance(self, ends: Tensor) -> Self:
        from torch_mbpp._core.fused.filter import advance

        own, until = (self.state, self.covariance, self.used, self.moments), array(ends.cpu())
        advance(*self._system, *(part.numpy() for part in own), self.reached, until)
        self.reached = until
        return self
