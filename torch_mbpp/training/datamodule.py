"""Padded, masked batches for Lightning."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.batching import plan_batches
from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.fitter import BATCH_SIZE
from torch_mbpp.fitting.groups import ProblemBatch, problem_batches
from torch_mbpp.io.saved_result import plain_panel
from torch_mbpp.io.sources import read
from torch_mbpp.training._identity import digests
from torch_mbpp.training._loader import FORECASTS_AT_ONCE, BatchLoader, holds_out


class MBPPDataModule(lightning.LightningDataModule):
    """Yields :class:`~torch_mbpp.Batch` objects, with series of like lengths together.

    Training batches hold the training windows alone. Validation, test and prediction batches add the horizon.

    Args:
        source: A panel, or the path of an ACTIVE file or a table.
        train: How many intervals of each series to fit; all by default.
        horizon: How many intervals after them to validate on and to predict.
        batch_size: The most series in a batch.
        read_options: How to read a file: the options of ``mbpp fit``, such as ``{"exogenous": ["shares"]}``.
        save_data: Keep the panel in each checkpoint that has a result, so that it needs nothing else.
    """

    def __init__(
        self,
        source: str | Path | Panel,
        train: int | None = None,
        horizon: int = 0,
        batch_size: int = BATCH_SIZE,
        read_options: dict[str, Any] | None = None,
        save_data: bool = True,
    ) -> None:
        super().__init__()
        check_window(train, horizon)
        if batch_size < 1:
            raise InputError(f"batch_size must be at least 1, but got {batch_size}.")
        if not isinstance(source, str | Path | Panel):
            raise InputError(f"source must be a Panel or a path, not {type(source).__name__}. Use Panel(counts).")
        if read_options and isinstance(source, Panel):
            raise InputError("read_options are for a file, but source is already a Panel. Leave them out.")
        for name in (read_options or {}).keys() - vars(TableOptions()).keys():
            raise InputError(f"read_options has no option {name!r}. Choose from {list(vars(TableOptions()))}.")
        self.source, self.read_options = source, read_options or {}
        self.train, self.horizon, self.batch_size, self.save_data = train, horizon, batch_size, save_data

    @cached_property
    def panel(self) -> Panel:
        return self.source if isinstance(self.source, Panel) else read(self.source, TableOptions(**self.read_options))

    @cached_property
    def plain_panel(self) -> Any:
        """The panel as tensors and builtins."""
        return plain_panel(self.panel)

    def groups(self, device: torch.device) -> Iterator[ProblemBatch]:
        """All the training windows, as the fitter takes them, whichever process asks."""
        return problem_batches(self.panel, np.arange(len(self.panel)), self.train, self.batch_size, device)

    def train_dataloader(self) -> BatchLoader:
        return self._loader(0, self.batch_size)

    def val_dataloader(self) -> BatchLoader | list:
        return self.predict_dataloader() if holds_out(self.panel, self.train, self.horizon) else []

    def test_dataloader(self) -> BatchLoader | list:
        if not (loader := self.val_dataloader()):
            raise InputError("No counts are held out to test on. Give the MBPPDataModule a train and a horizon.")
        return loader

    def predict_dataloader(self) -> BatchLoader:
        return self._loader(self.horizon, min(self.batch_size, FORECASTS_AT_ONCE))

    def state_dict(self) -> dict[str, Any]:
        return dict(self._identity)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A checkpoint's rows belong to particular series, and a half-done fit to particular counts."""
        if state_dict["ids"] != self._identity["ids"]:
            raise InputError("The checkpoint was fitted to other series, or to these in another order. Start afresh.")
        resuming = self.trainer is not None and self.trainer.state.fn == "fit"
        if resuming and state_dict != self._identity:
            raise InputError("The data, train or batch_size changed since the checkpoint was saved. Start afresh.")

    @cached_property
    def _identity(self) -> dict[str, Any]:
        return digests(self.panel, self.train, self.batch_size)

    def _loader(self, horizon: int, most: int) -> BatchLoader:
        rank, ranks = (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        plan = plan_batches(self.panel.workloads(self.train) + horizon, min(most, -(-len(self.panel) // ranks)))
        return BatchLoader(self.panel, plan, self.train, horizon, rank, ranks)
