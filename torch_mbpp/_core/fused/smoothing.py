"""The two passes of the smoother for one stream: a copy of ``processes.filter.smoother`` on arrays of lanes."""

from typing import Any

import numpy as np

from torch_mbpp._core.fused.lanes import lanes
from torch_mbpp._core.fused.one_stream import Layout, filtered, in_triangle, moved, sheared, with_evidence


def notes_of(layout: Layout, places: int, has_evidence: bool) -> dict[str, tuple[int, ...]]:
    """The shapes of what :func:`forwards` writes, in order. The pass back reads those from ``gain`` on."""
    notes: dict[str, tuple[int, ...]] = {"reports": (3,), "events": (), "used": (), "filtered": (2, places)}
    if layout.first_drift == layout.size:
        return notes
    size, shears = layout.size, 1 + (layout.background >= 0)
    told = 2 + size if has_evidence else 0
    return notes | {"gain": (size,), "prior": (places, 1 + size), "shears": (shears, 2, size), "told": (told,)}


def forwards(settings: tuple[Layout, tuple[int, ...]], carried: np.ndarray, **parts: Any) -> tuple[list, list]:
    layout, places = settings[0], list(settings[1])
    told: list[Any] = []
    state, covariance, used, record = filtered(layout, carried, parts)
    if len(parts["evidence"]):
        state, covariance, told = with_evidence(layout, state, covariance, *parts["evidence"])
    rows = in_triangle(layout.size)[places]
    notes = [record.mean, record.variance, record.expected, record.state[layout.tally], carried[-1]]
    notes += [*state[places], *covariance[rows[:, places].diagonal()]]
    if layout.first_drift < layout.size:
        notes += [*record.gain, *np.column_stack([record.state[places], record.covariance[rows]]).flat]
        for column, row in record.shears:
            notes += [*column, *(row.get(place, 0) for place in range(layout.size))]
    return [*state, *covariance, used], notes + told


def backwards(
    settings: tuple[Layout, tuple[int, ...]], carried: np.ndarray, *, gain: np.ndarray, told: np.ndarray, **parts: Any
) -> tuple[list, list]:
    """The pull and the stiffness are carried. The outputs are the places' means, and then their variances."""
    layout, places = settings
    pull, stiffness = carried[: layout.size], carried[layout.size :]
    unit = np.array([lanes(one) for one in np.eye(layout.size).flat]).reshape(layout.size, -1)
    if len(told):
        pull, stiffness = _unseen(pull, stiffness, unit[layout.common], told[2:] * told[0], told[0], told[1])
    reading, (_, variance, expected) = parts["weights"] @ unit[layout.tally : layout.first_drift], parts["reports"]
    precision, surprise, rise = parts["seen"] / variance, parts["report"] - expected, lanes(1e-12)
    for place in {layout.branching, layout.background} - {-1}:
        rise = (gain[place] * surprise).clamp_min(rise)
    # Dividing by what the sum really added keeps the ratio's digits.
    tempering = (1 + rise).log() / (1 + rise - 1)
    pull, stiffness = _unseen(pull, stiffness, reading, gain, precision, precision * surprise * tempering)
    levels, rows = parts["prior"][:, 0], parts["prior"][:, 1:]
    doubts = rows[:, places].diagonal() - (rows @ stiffness[in_triangle(layout.size)] * rows).sum(1)
    outputs = [*(levels + rows @ pull), *doubts]
    for column, row in parts["shears"][::-1]:
        pull, stiffness = pull + row * (column @ pull), sheared(stiffness, row, dict(enumerate(column)))
    return list(np.concatenate(moved(pull, stiffness, parts["transition"].T))), outputs


def _unseen(
    pull: np.ndarray, stiffness: np.ndarray, reading: np.ndarray, gain: np.ndarray, precision: Any, surprise: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Back through one update."""
    return pull + reading * (surprise - gain @ pull), sheared(stiffness, reading, dict(enumerate(0 - gain)), precision)
