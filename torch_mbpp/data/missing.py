"""What stands in for a missing driver value."""

from typing import Literal, get_args

import numpy as np

MissingPolicy = Literal["recent_mean", "zero", "error"]
POLICIES: tuple[str, ...] = get_args(MissingPolicy)
RECENT = 7


def fill_recent_mean(counts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Fill each NaN at the mean rate of the last seven observed intervals before it.

    A gap at the very start takes the first observed rate. A row with no observed value stays NaN.
    """
    seen = ~np.isnan(counts)
    order = np.argsort(~seen, axis=1, kind="stable")
    last = np.maximum(seen.cumsum(1), 1)

    def recent(values: np.ndarray) -> np.ndarray:
        totals = np.pad(np.take_along_axis(np.where(seen, values, 0), order, 1).cumsum(1), ((0, 0), (1, 0)))
        return np.take_along_axis(totals, last, 1) - np.take_along_axis(totals, np.maximum(last - RECENT, 0), 1)

    with np.errstate(invalid="ignore"):
        return np.where(seen, counts, recent(counts) / recent(widths) * widths)
