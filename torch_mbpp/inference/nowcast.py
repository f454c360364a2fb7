"""What the latest counts will be once they are revised."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_mbpp._core.sources import Counts
from torch_mbpp.data import Panel
from torch_mbpp.data.versions import COMPLETENESS
from torch_mbpp.errors import DataWarning, InputError, warn
from torch_mbpp.inference.trajectory import long_frame

if TYPE_CHECKING:
    import pandas as pd

_SERIES_AT_ONCE, _FEW_RELEASES = 1024, 5
# Most revisions are slight and a few are large, so the tails are Student's, with 4 degrees of freedom. This is its
# 97.5% point over its standard deviation.
_REACH = 2.7764451051977934 / 2**0.5


def nowcast(panel: Panel, train: int | None = None) -> "pd.DataFrame":
    """A row for each series' latest count, and for each earlier one of an age at which counts were still revised.

    The columns are ``id``, ``time``, ``reported``, its expected ``completeness``, and the final count's ``nowcast``
    with ``nowcast_low`` and ``nowcast_high`` (95%). They rest on earlier revisions alone, not on a fitted model.

    Args:
        panel: From a table that was read with ``as_of``.
        train: Use only what was published by the end of so many intervals.
    """
    import pandas as pd

    if (versions := panel.storage.versions) is None:
        raise InputError("A nowcast is learnt from versions of the counts. Read the table with as_of=, their column.")
    if (pairs := versions.comparable_releases(train)) < _FEW_RELEASES:
        warn(
            f"The nowcast is less certain than it says: revisions are learnt from only {pairs} pairs of releases.",
            DataWarning,
        )
    parts = np.split(np.arange(len(panel)), range(_SERIES_AT_ONCE, len(panel), _SERIES_AT_ONCE))
    return pd.concat([_of_rows(panel, rows, train) for rows in parts], ignore_index=True)


def _of_rows(panel: Panel, rows: np.ndarray, train: int | None) -> "pd.DataFrame":
    batch = panel.batch(rows, train=train)
    share, linear, square = (part.counts for name in COMPLETENESS if isinstance(part := batch.drivers[name], Counts))
    size, final = batch.counts + 1, batch.counts / share
    variance = size * (linear + square * size) / share**2
    # On the scale of square roots, a count's errors are nearly symmetric.
    root = (final + 1).sqrt()
    low, high = ((root + side * _REACH * variance.sqrt() / (2 * root)).clamp_min(1) ** 2 - 1 for side in (-1, 1))
    is_latest = batch.mask.cumsum(1) == batch.mask.sum(1, keepdim=True)
    columns = {
        "reported": batch.counts,
        "completeness": share,
        "nowcast": final,
        "nowcast_low": torch.minimum(low.round(), final),
        "nowcast_high": torch.maximum(high.round(), final),
        "shown": batch.mask & (is_latest | (share != 1) | (variance > 0)),
    }
    frame = long_frame(panel, batch, columns)
    return frame[frame.pop("shown")]
