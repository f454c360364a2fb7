"""All that a linked fit must remember between two batches."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_mbpp.fitting.linked.passes import Columns

LEAST_DAMPING = 1e-7


@dataclass
class State:
    """Tensors and builtins only, so that a checkpoint can hold it. Vectors have an entry for every coordinate.

    Attributes:
        seen: The problems that this pass has visited, and ``found`` what it found.
        kept: The same for the best centre so far, ``anchor``, whose total objective is ``best``.
        terms: What this round holds fixed for each problem.
        start: Where each problem starts from at ``centre``, the one on trial.
        waiting: First centres that are still to be tried.
        last: The previous anchor and the gradient there.
        promise: The fraction by which the objective might still fall.
    """

    seen: Tensor
    centre: Tensor
    anchor: Tensor
    spread: Tensor
    start: Tensor
    stage: str = "survey"
    found: Columns = field(default_factory=dict)
    kept: Columns = field(default_factory=dict)
    terms: Columns = field(default_factory=dict)
    waiting: list[Tensor] = field(default_factory=list)
    last: list[Tensor] = field(default_factory=list)
    best: list[float] = field(default_factory=list)
    promise: float = 1.0
    starts: int = 2
    damping: float = LEAST_DAMPING
    steps: int = 0
    rounds: int = 0
    settled: bool = True

    def to(self, device: torch.device) -> "State":
        """A copy."""
        return State(**_copied(vars(self), device))


def _copied(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _copied(part, device) for key, part in value.items()}
    if isinstance(value, list):
        return [_copied(part, device) for part in value]
    return value.to(device, copy=True) if isinstance(value, Tensor) else value
