"""The counts before time 0, as a batch holds them."""

import numpy as np
import torch

from torch_mbpp._core.observed import NO_PAST, PAST, PAST_IMMIGRANTS
from torch_mbpp._core.sources import Counts, Observation, Steps
from torch_mbpp.data.ragged import Ragged

_FIRST_COUNTS = 7


def by_age(past: dict[str, Ragged], rows: np.ndarray, widths: np.ndarray) -> dict[str, Observation]:
    """Newest first, on intervals of ``widths`` ``(series, 1)``. The last step stands for all earlier times."""
    if not past:
        return {}
    size = max(1, *(int(part.lengths_of(rows).max()) for part in past.values())) + 1
    spacing = float(widths[0, 0]) if (widths == widths[0]).all() else None
    edges = torch.from_numpy((widths if spacing is None else widths[:1]) * np.arange(size + 1.0))
    counts, immigrants = np.zeros((2, len(rows), size))
    known = _complete(past[PAST].take(rows), counts)
    if PAST_IMMIGRANTS in past:
        _complete(past[PAST_IMMIGRANTS].take(rows), immigrants)
    return {
        PAST: Steps(edges, torch.from_numpy(counts), spacing),
        PAST_IMMIGRANTS: Steps(edges, torch.from_numpy(immigrants), spacing),
        NO_PAST: Counts(torch.from_numpy(1.0 - known[:, None]), batched=True),
    }


def has_counts(past: Ragged) -> np.ndarray:
    """Whether each row holds any count that is not missing."""
    return np.diff(np.append(0, np.cumsum(~np.isnan(past.values)))[past.offsets]) > 0


def _complete(past: Ragged, filled: np.ndarray) -> np.ndarray:
    """Write each row newest first, with gaps interpolated, and say which rows had any count."""
    known = has_counts(past)
    for row in np.flatnonzero(known):
        own = past.values[past.offsets[row] : past.offsets[row + 1]][::-1]
        seen = np.flatnonzero(~np.isnan(own))
        # A first burst is no sign of what came before it, so the median caps the level that is continued.
        before = min(own[seen[-_FIRST_COUNTS:]].mean(), np.median(own[seen]))
        filled[row] = np.interp(np.arange(filled.shape[1]), seen, own[seen], right=before)
    return known
