"""A panel split by series, for a network to learn from."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import lightning
import numpy as np
import torch

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError
from torch_mbpp.networks.checks import check_fractions, check_sizes
from torch_mbpp.training._windows import RandomWindows, can_be_scored, fixed_windows, latest_cutoffs

_ENOUGH_CASES, _MOST_ORIGINS = 500, 4


class NetworkDataModule(lightning.LightningDataModule):
    """Splits the series into training, validation and test series, by their ids and the seed alone.

    Training series are cut afresh at every visit, at ``train`` or earlier. Validation series are cut at ``train``
    (and earlier too, if they are few). Training reads no test series, and no count after ``train + horizon``.

    Args:
        panel: Many series of counts.
        train: The cut-off. A series that ends by then, as all do by default, is cut ``horizon`` before its end.
        horizon: How many intervals after a cut-off to learn to forecast.
        batch_size: Series in a training step, over all processes together.
        validation: The fraction of the series that stops training and calibrates intervals.
        test: The fraction that is set aside for scoring.
        seed: Of the split, the shuffling and the cut-offs.

    Attributes:
        splits: The positions of the ``"train"``, ``"validation"`` and ``"test"`` series.
        training_totals: The training series' counts over the horizon, summed.
    """

    def __init__(
        self,
        panel: Panel,
        train: int | None = None,
        *,
        horizon: int,
        batch_size: int = 256,
        validation: float = 0.1,
        test: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(horizon=horizon, batch_size=batch_size)
        check_sizes(0, seed=seed)
        check_window(train, horizon)
        check_fractions(validation=validation, test=test)
        _check_panel(panel)
        self.panel, self.train, self.horizon, self.batch_size, self.seed = panel, train, horizon, batch_size, seed
        self.splits = _split(panel.ids, validation, test, seed)
        self._latest = latest_cutoffs(panel.lengths, train, horizon)
        self.training_totals = self._totals("train")
        self._totals("validation")

    @property
    def longest_history(self) -> int:
        """The most intervals that any training series has before its cut-off."""
        return int(self._latest[self.splits["train"]].max())

    def train_dataloader(self) -> RandomWindows:
        trainer, rows = self.trainer, self.splits["train"]
        rank, ranks = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        if self.batch_size % ranks:
            raise InputError(f"batch_size {self.batch_size} cannot be shared by {ranks} processes. Use a multiple.")

        def epoch() -> int:
            return 0 if trainer is None else trainer.current_epoch

        sizes = self.horizon, self.batch_size
        return RandomWindows(self.panel, rows, self._latest[rows], *sizes, self.seed, epoch, slice(rank, None, ranks))

    def val_dataloader(self) -> "_EveryBatch":
        return _EveryBatch(self._validation_batches)

    def predict_dataloader(self) -> "_EveryBatch":
        """Every series in the panel's order, cut at ``train`` or else at its end."""
        parts = np.array_split(np.arange(len(self.panel)), -(-len(self.panel) // self.batch_size))
        return _EveryBatch([self.panel.batch(rows, train=self.train, horizon=self.horizon) for rows in parts])

    def state_dict(self) -> dict[str, Any]:
        return {"data": self._identity}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """With another split, series that were trained on would be validated and scored."""
        if state_dict["data"] != self._identity:
            raise InputError("The data, their split or the window changed since the checkpoint. Start afresh.")

    @cached_property
    def _identity(self) -> str:
        return fingerprint(self.panel, self.splits, self.train, self.horizon, self.batch_size, self.seed)

    @cached_property
    def _validation_batches(self) -> list[Batch]:
        origins = min(_MOST_ORIGINS, -(-_ENOUGH_CASES // len(self.splits["validation"])))
        earlier = [origin * -(-self.horizon // 3) for origin in range(origins)]
        return [batch for shift in earlier for batch in self._at_cutoff("validation", shift)]

    def _totals(self, split: str) -> torch.Tensor:
        """The horizon totals of the series that can be scored, of which there must be some."""
        totals = [b.ahead.observed.nansum(1)[can_be_scored(b)] for b in self._at_cutoff(split)]
        if not sum(map(len, totals)):
            raise InputError(
                f"None of the {len(self.splits[split])} {split} series has an observed count both before and after "
                "its cut-off. Give more or longer series, or change --train."
            )
        return torch.cat(totals)

    def _at_cutoff(self, split: str, earlier: int = 0) -> list[Batch]:
        rows = self.splits[split]
        rows = rows[self._latest[rows] > 2 * earlier]
        return fixed_windows(self.panel, rows, self._latest[rows] - earlier, self.horizon)


class _EveryBatch:
    """Each process validates on all the batches, so that they agree on when to stop."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)


def _check_panel(panel: Panel) -> None:
    if not isinstance(panel, Panel):
        raise InputError(f"panel must be a Panel, not {type(panel).__name__}. Use read_table or Panel(counts).")
    if panel.has_event_times:
        raise InputError("A network reads counts, not event times. Count the events, with --interval.")
    if panel.separable:
        raise InputError("A network cannot use --immigrants. Give them as --exogenous, and all events as the count.")


def _split(ids: list[str], validation: float, test: float, seed: int) -> dict[str, np.ndarray]:
    if not validation:
        raise InputError("validation must be above 0: those series stop the training and calibrate the intervals.")
    tested, validated = (max(1, round(share * len(ids))) if share else 0 for share in (test, validation))
    if tested + validated >= len(ids):
        raise InputError(
            f"Of {len(ids)} series, {tested + validated} would be held out, which leaves none to train on. A network "
            "needs many series: lower --validation and --test, or use mbpp fit."
        )
    order = np.argsort([hashlib.sha256(f"{seed}/{name}".encode()).hexdigest() for name in ids])
    parts = np.split(order, [tested, tested + validated])
    return {"train": np.sort(parts[2]), "validation": np.sort(parts[1]), "test": np.sort(parts[0])}
