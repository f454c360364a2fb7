"""The sparse matrix of branching ratios between regions, and its spectral radius."""

import torch
from torch import Tensor

from torch_mbpp.data import Batch
from torch_mbpp.fitting.regions import RegionSolution, RegionSpace
from torch_mbpp.inference.regions.uncertainty import DRAWS, draws, from_draws
from torch_mbpp.inference.uncertainty import RATIO, Estimate
from torch_mbpp.processes.regions import Regions
from torch_mbpp.processes.regions.graph import circuits
from torch_mbpp.processes.regions.system import Filtered, System

_MOST_STEPS, _STEPS_FOR_A_DRAW, _TOLERANCE = 2000, 25, 1e-9


class Offspring:
    """Its entries are each region with itself, and then the model's pairs."""

    def __init__(self, model: Regions) -> None:
        own, labels = torch.arange(len(model.ids)), circuits(model.neighbours, model.ids)
        self.sources, self.targets = torch.cat([own, model.sources]), torch.cat([own, model.targets])
        self.borders = torch.cat([0 * own, model.borders.long()])
        # A link that nothing leads back from leaves the eigenvalues alone, but slows the search for them.
        self._returns = labels[self.sources] == labels[self.targets]

    @torch.no_grad()
    def estimates(
        self, space: RegionSpace, solution: RegionSolution, batch: Batch, found: Filtered
    ) -> dict[str, Estimate]:
        """All that takes its interval from draws. A key with a space cannot be a parameter's name."""
        so_far, even = found.counts.cumsum(1) - found.counts, torch.ones_like(found.counts[:, 0])
        # r says little where no event has offspring, and the data say little about it.
        parents = torch.nn.functional.pad(found.counts.sum(0), (1, -1))
        weights = {"spectral radius": (parents + 1e-9) / (parents + 1e-9).sum()}
        if space.model.branching is not None:
            weights["peak radius"] = (torch.arange(len(parents)) == found.ratio.mean(0).argmax()).to(parents)
        starts: dict[str, Tensor] = {}

        def at(common: Tensor, effects: Tensor) -> dict[str, Tensor]:
            model = space.at(common, effects)
            system, values = model.system(batch), model.values()
            ratio, derived = system.ratio_after(so_far), {name: values[name] for name in space.pooled}
            links = {name: self.entries(system, ratio @ weight) for name, weight in weights.items()}
            for name, entries in links.items():
                steps = _STEPS_FOR_A_DRAW if name in starts else _MOST_STEPS
                derived[name], vector = self.radius(entries, starts.get(name, even), steps)
                starts.setdefault(name, vector + even / even.norm())
            usual = links["spectral radius"]
            return derived | {"all links": usual, RATIO: torch.bincount(self.sources, usual)}

        best = at(solution.common, solution.effects)
        return from_draws(best, (at(*draw) for draw in draws(space, solution, DRAWS)))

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
