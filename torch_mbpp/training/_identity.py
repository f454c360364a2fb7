"""Which data a module's rows belong to."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from torch_mbpp.data import Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    from torch_mbpp.training.datamodule import MBPPDataModule


@dataclass(frozen=True)
class Identity:
    """Digests of the series' names, and of all the data with ``train``.

    ``window`` is that of the counts that were fitted, the first ``lengths`` of each series. The first release's
    checkpoints have neither, and their ``data`` is the DataModule's own digest.
    """

    ids: str
    data: str
    train: int | None = None
    window: str | None = None
    lengths: Tensor | None = None

    @classmethod
    def of(cls, panel: Panel, train: int | None) -> Self:
        train, lengths = None if train is None else int(train), _lengths(panel, train)
        whole = fingerprint(panel, train)
        return cls(fingerprint(panel.ids), whole, train, _window(panel, lengths), torch.tensor(lengths))

    def is_of(self, data: "MBPPDataModule") -> bool:
        if self.window is None:
            return self.data == data.state_dict()["data"]
        return self.data == fingerprint(data.panel, None if data.train is None else int(data.train))

    def check(self, data: "MBPPDataModule", exact: bool) -> None:
        """The same series may be forecast from other counts, with a warning, unless they must be ``exact``."""
        panel, remedy = data.panel, "Give it the data of its fit, or run trainer.fit on these."
        if fingerprint(panel.ids) != self.ids:
            raise InputError(f"The module was fitted to other series, or to these in another order. {remedy}")
        if self.lengths is None:
            return
        lengths = self.lengths.cpu().numpy()
        same_counts = _window(panel, lengths) == self.window
        if same_counts and np.array_equal(lengths, _lengths(panel, data.train)):
            return
        change = f"other intervals of these series (train={self.train})" if same_counts else "other counts"
        # Without names, only their counts say that they are the same series.
        if exact or (not same_counts and panel.ids == [str(row) for row in range(len(panel))]):
            raise InputError(f"The module was fitted to {change}. {remedy}")
        warn(f"The module was fitted to {change}, and uses those parameters. trainer.fit fits these.", DataWarning)


def digests(panel: Panel, train: int | None, batch_size: int) -> dict[str, str]:
    """A DataModule's state."""
    return {"ids": fingerprint(panel.ids), "data": fingerprint(panel, train, batch_size)}


def _lengths(panel: Panel, train: int | None) -> np.ndarray:
    return panel.lengths if train is None else np.minimum(panel.lengths, train)


def _window(panel: Panel, lengths: np.ndarray) -> str:
    if panel.stream_names:
        cut = panel.batch(train=lengths).streams
        return fingerprint({name: (own.counts, own.mask, own.events) for name, own in cut.items()})
    counts, kept = panel.storage.counts, np.minimum(lengths, panel.lengths)
    runs = np.stack([kept, panel.lengths - kept], axis=1).ravel()
    seen = counts.values[np.repeat(np.tile([True, False], len(kept)), runs)]
    others = panel.batch(train=int(kept.max())).streams.values() if panel.stream_names else ()
    return fingerprint(kept, seen, panel.storage.events, *((own.counts, own.events) for own in others))
