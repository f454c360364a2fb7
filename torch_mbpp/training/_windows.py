"""Cutting series into a history and a horizon to learn from."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.batching import plan_batches

# So that a few series still give an epoch that is worth validating.
_FEWEST_STEPS = 8
# This share of the series loses up to that share of its counts, so that gaps in new data are nothing new.
_WITH_GAPS, _MOST_LOST = 0.1, 0.4


def latest_cutoffs(lengths: np.ndarray, train: int | None, horizon: int) -> np.ndarray:
    """``train`` for a series that runs past it. A shorter one gives up its last ``horizon`` intervals, or half."""
    own = np.maximum(lengths - horizon, (lengths + 1) // 2)
    return own if train is None else np.where(lengths > train, train, own)


def fixed_windows(panel: Panel, rows: np.ndarray, cutoffs: np.ndarray, horizon: int) -> list[Batch]:
    return [
        panel.batch(rows[part], train=cutoffs[part], horizon=horizon) for part in plan_batches(cutoffs + horizon, 1024)
    ]


def can_be_scored(batch: Batch) -> Tensor:
    """Whether each series has a count on both sides of its cut-off."""
    return batch.mask.any(1) & ~batch.ahead.observed.isnan().all(1)


class RandomWindows:
    """Shuffled series, each at a fresh cut-off. The draws depend on the seed and the epoch alone.

    Not a ``DataLoader``: every process draws the same batch and takes its share, so their number changes no step.
    """

    def __init__(
        self,
        panel: Panel,
        rows: np.ndarray,
        latest: np.ndarray,
        horizon: int,
        batch_size: int,
        seed: int,
        epoch: Callable[[], int],
        share: slice,
    ) -> None:
        self.panel, self.rows, self.latest, self.horizon = panel, rows, latest, horizon
        self.batch_size, self.seed, self.epoch, self.share = batch_size, seed, epoch, share

    def __len__(self) -> int:
        return max(_FEWEST_STEPS, -(-len(self.rows) // self.batch_size))

    def __iter__(self) -> Iterator[Batch]:
        generator, count = np.random.default_rng([self.seed, self.epoch()]), len(self) * self.batch_size
        passes = [generator.permutation(len(self.rows)) for _ in range(-(-count // len(self.rows)))]
        for drawn in np.concatenate(passes)[:count].reshape(len(self), -1):
            # Late cut-offs, which resemble the real one, are the likeliest; short histories still occur.
            cutoffs = np.ceil(self.latest[drawn] * np.sqrt(1 - generator.random(len(drawn)))).astype(np.int64)
            chance = generator.uniform(0, _MOST_LOST, len(drawn)) * (generator.random(len(drawn)) < _WITH_GAPS)
            lost = generator.random((len(drawn), max(1, cutoffs.max()))) < chance[:, None]
            batch = self.panel.batch(self.rows[drawn][self.share], train=cutoffs[self.share], horizon=self.horizon)
            yield _with_gaps(batch, torch.from_numpy(lost[self.share, : batch.mask.shape[1]]))


def _with_gaps(batch: Batch, lost: Tensor) -> Batch:
    mask, rest = batch.mask & ~lost, (batch.lengths, batch.rows, batch.grid, batch.drivers, batch.filled)
    return Batch(batch.counts * mask, mask, *rest, future=batch.future)
