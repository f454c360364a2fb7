"""Dividing a panel into batches."""

import numpy as np

_ELEMENTS = 1_500_000
_SHORT = 16


def plan_batches(lengths: np.ndarray, most: int, sizes: np.ndarray | None = None) -> list[np.ndarray]:
    """Positions grouped by length, so that one long series does not pad the rest.

    Args:
        lengths: Each item's number of intervals or events.
        most: The most series in a batch. Long series come in smaller batches, to bound the memory.
        sizes: How many series each item holds, if the items are groups.
    """
    sizes = np.ones_like(lengths) if sizes is None else sizes
    kinds = 64 * _octave(sizes) + _octave(np.maximum(lengths, _SHORT))
    batches = []
    for kind in np.unique(kinds):
        items = np.flatnonzero(kinds == kind)
        fitting = min(most, _ELEMENTS // max(1, lengths[items].max())) // sizes[items].max()
        batches += np.array_split(items, -(-len(items) // max(1, fitting)))
    return batches


def _octave(values: np.ndarray) -> np.ndarray:
    return np.ceil(np.log2(values)).astype(np.int64)
