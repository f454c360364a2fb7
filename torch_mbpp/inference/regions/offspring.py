"""The sparse matrix of branching ratios between regions, and its spectral radius."""

import torch
from torch import Tensor

from torch_mbpp.processes.regions import Regions
from torch_mbpp.processes.regions.graph import circuits
from torch_mbpp.processes.regions.system import System

_MOST_STEPS, _TOLERANCE = 2000, 1e-9


class Offspring:
    """Its entries are each region with itself, and then the model's pairs."""

    def __init__(self, model: Regions) -> None:
        own, labels = torch.arange(len(model.ids)), circuits(model.neighbours, model.ids)
        self.sources, self.targets = torch.cat([own, model.sources]), torch.cat([own, model.targets])
        self.borders = torch.cat([0 * own, model.borders.long()])
        # A link that nothing leads back from leaves the eigenvalues alone, but slows the search for them.
        self._returns = labels[self.sources] == labels[self.targets]

    def entries(self, system: System, ratio: Tensor) -> Tensor:
        """Where r is ``ratio`` ``(regions,)``."""
        arriving = (ratio * system.spread[:, 0])[self.targets[len(ratio) :]]
        return torch.cat([ratio * system.kappa[:, 0], arriving * system.shares])

    def radius(self, entries: Tensor, start: Tensor, steps: int = _MOST_STEPS) -> tuple[Tensor, Tensor]:
        """With its eigenvector, by power iteration from the positive vector ``start``."""
        entries, vector, size = entries * self._returns, start / start.norm(), len(start)
        own = entries[:size]
        # A shift by a little keeps a cycle from oscillating; less what every region has, it converges sooner.
        shift, found = entries[size:].sum() / size / 4 - own.min() + 1e-12, own.new_zeros(())
        for _ in range(steps):
            image = torch.bincount(self.targets, entries * vector.index_select(0, self.sources)) + shift * vector
            before, found = found, image.norm()
            vector = image / found
            if (found - before).abs() <= _TOLERANCE * found:
                break
        return (found - shift).maximum(own.max()), vector
