"""Event times that coincide, as rounded ones do."""

import numpy as np

from torch_mbpp.data.ragged import Ragged

_MANY = 0.25


def tied_times(times: Ragged) -> int:
    """How many of each series' sorted times equal the one before. A cascade may well start with many at time 0."""
    repeats = np.flatnonzero((times.values[1:] == times.values[:-1]) & (times.values[1:] != 0)) + 1
    return int((~np.isin(repeats, times.offsets)).sum())


def tie_warning(ties: int, events: int, remedy: str) -> str:
    """Empty if the ties are few enough to do no harm."""
    if ties <= max(_MANY * events, 3):
        return ""
    return (
        f"{ties:,} of {events:,} events share their time with another, so the times look rounded, which distorts a "
        f"fit to event times. {remedy}"
    )
