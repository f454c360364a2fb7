"""What all the series of a panel tell of a drift that they share. With it, any batch of them is filtered as all are."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.sources import Counts, Observation
from torch_mbpp._core.tensors import resize_time
from torch_mbpp.data.batch import Batch

_NAMES = ("shared drift precision", "shared drift evidence")


@dataclass(frozen=True)
class Common:
    """An interval's evidence rests on no later count, so a window that ends earlier takes the first part of it.

    Attributes:
        gather: The evidence ``(2, series, intervals)`` of so many training intervals, or of all.
        rows: The series of each row of the panel.
    """

    gather: Callable[[int | None], Tensor]
    rows: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, rows=self.rows[rows])

    def until(self, train: int | None) -> Self:
        """For a panel cut short within a window: it is given nothing that was published after that."""
        return replace(self, gather=lambda asked: self.gather(train if asked is None else asked))

    def drivers(self, rows: np.ndarray, train: int | np.ndarray | None, training: np.ndarray) -> dict[str, Observation]:
        found = self.gather(None if train is None else int(np.max(train)))[:, self.rows[rows]]
        padded = (resize_time(part, training.shape[1]) * torch.from_numpy(training) for part in found)
        return {name: Counts(part, batched=True) for name, part in zip(_NAMES, padded, strict=True)}


def evidence_in(batch: Batch) -> Tensor | None:
    """``(2, series, intervals of the grid)``, if the batch brings any."""
    parts = [part.counts for name in _NAMES if isinstance(part := batch.drivers.get(name), Counts)]
    return pad(torch.stack(parts), (batch.grid.lead, 0)) if parts else None
