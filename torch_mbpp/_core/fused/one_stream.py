"""One interval of the filter for one stream: a copy of ``processes.filter.recursion`` on arrays of lanes.

What is carried is the state, the lower triangle of its covariance, and what depletion counts.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torch_mbpp._core.fused.lanes import Lanes, lanes
from torch_mbpp._core.fused.limits import LEAST_ROOM, WIDEST_DRIFT


class Layout(NamedTuple):
    """As in a ``System``."""

    size: int
    tally: int
    first_drift: int
    branching: int
    background: int
    common: int
    sources: int
    eps: float
    floor: float
    is_recent: bool


def step(layout: Layout, carried: np.ndarray, evidence: np.ndarray, **parts: Any) -> tuple[list, list]:
    """The outputs are the report's mean and variance."""
    state, covariance, used, moments = _filtered(layout, *_unpacked(layout, carried), **parts)
    if len(evidence):
        state, covariance = _with_evidence(layout, state, covariance, *evidence)
    return [*state, *covariance, used], moments


def step_in_common(layout: Layout, carried: np.ndarray, evidence: np.ndarray, **parts: Any) -> tuple[list, list]:
    """Four more numbers are carried: the common walk's predicted mean and variance, and two that bring the others'
    evidence of the last interval and take this one's own."""
    state, covariance, used = _unpacked(layout, carried[:-4])
    state, covariance = _with_evidence(layout, state, covariance, *carried[-2:])
    place, diagonal = layout.common, in_triangle(layout.size)[layout.common, layout.common]
    kept = parts["transition"][place, place]
    mean, variance = kept * state[place], kept * kept * covariance[diagonal] + parts["shocks"][place]
    state, covariance, used, moments = _filtered(layout, state, covariance, used, **parts)
    precision = 1 / covariance[diagonal]
    own = precision - 1 / variance, state[place] * precision - mean / variance
    return [*state, *covariance, used, mean, variance, *own], moments


def _filtered(
    layout: Layout, state: np.ndarray, covariance: np.ndarray, used: Lanes, *, weights: np.ndarray, **parts: Any
) -> tuple[np.ndarray, np.ndarray, Lanes, list[Lanes]]:
    state, covariance = _moved(layout, state, covariance, parts["transition"], parts["shocks"])
    state, covariance, floor = _with_events(layout, state, covariance, used, parts)
    register = slice(layout.tally, layout.first_drift)
    expected, shared = weights @ state[register], covariance[in_triangle(layout.size)[:, register]] @ weights
    mean = _above(expected, floor * weights.sum() + layout.eps)
    variance = weights @ shared[register] + mean * (parts["report_linear"] + parts["report_square"] * mean) + layout.eps
    gain = shared * (parts["seen"] / variance)
    change = gain * (parts["report"] - expected)
    for place in range(layout.first_drift, layout.size):
        rise = change[place].clamp_min(0)
        change[place] += (1 + rise).log() - rise
    state = state + change
    latest = state[layout.tally].clamp_min(0)
    used = (latest + layout.eps).sqrt() if layout.is_recent else used + latest
    return state, covariance - _outer(gain, shared), used, [mean, variance]


def _moved(
    layout: Layout, state: np.ndarray, covariance: np.ndarray, transition: np.ndarray, shocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    square = covariance[in_triangle(layout.size)]
    sources = [[k for k, entry in enumerate(row) if entry.known != 0] or [0] for row in transition]
    rows = [transition[i, own] for i, own in enumerate(sources)]
    half = np.array([row @ square[own] for row, own in zip(rows, sources, strict=True)])
    moved = np.array([half[i, sources[j]] @ rows[j] for i, j in zip(*np.tril_indices(layout.size), strict=True)])
    moved[in_triangle(layout.size).diagonal()] += shocks
    if layout.common >= 0:
        moved[in_triangle(layout.size)[layout.common - 2, [layout.common - 2, layout.common]]] += shocks[layout.common]
    return transition @ state, moved


def _with_events(
    layout: Layout, state: np.ndarray, covariance: np.ndarray, used: Lanes, parts: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, Lanes]:
    """And the floor."""
    tally, column = layout.tally, parts["effect"]
    inputs = np.full((2, layout.size), lanes(0))
    inputs[:, : tally + 1], outside = parts["inputs"], parts["outside"]
    for source in range(layout.sources):
        number = parts[f"weight_{source}"] * parts[f"masses_{source}"]
        inputs[0, : tally + 1] += number * parts[f"adds_{source}"]
        outside = outside + number
    factor, level = _level(state, layout.background).exp(), _level(state, layout.branching)
    background, known, outside = factor * inputs[0], inputs[1], factor * outside
    state = state + background + known

    ratio = (parts["log_ratio"] - parts["fall_per_event"] * used + level).exp()
    doubt = (covariance[in_triangle(layout.size)[tally, tally]].abs() + layout.eps**2).sqrt() + known[tally].abs() * 0.5
    floor = layout.floor * (outside + ratio * doubt) + layout.eps
    repeats = 1 / (1 - (ratio - 1) * (column[tally] - 1)).clamp_min(LEAST_ROOM)
    further, offspring = (ratio - 1) * repeats, state[tally] - outside
    state = state + column * (further * offspring)
    events = _above(state[tally], floor)

    timing = parts["timing"][np.tril_indices(layout.size)]
    covariance = covariance + parts["event_linear"] * (events + parts["untimed"]) * timing
    slopes = {tally: further}
    if layout.background >= 0:
        covariance = _sheared(covariance, background, {layout.background: lanes(1)}, lanes(0))
        slopes[layout.background] = 0 - further * outside
    if layout.branching >= 0:
        slopes[layout.branching] = ratio * repeats * repeats * offspring.clamp_min(0)
    surprise = events * (parts["event_linear"] + parts["event_square"] * events) * repeats * repeats
    return state, _sheared(covariance, column, slopes, surprise), floor


def _sheared(covariance: np.ndarray, column: np.ndarray, row: dict[int, Lanes], noise: Lanes) -> np.ndarray:
    """T·covariance·Tᵀ + noise·column·columnᵀ, for T = I + column·rowᵀ."""
    places, slopes = list(row), np.array(list(row.values()))
    along = covariance[in_triangle(len(column))[:, places]] @ slopes
    return covariance + _outer(along + column * (along[places] @ slopes + noise), column) + _outer(column, along)


def _with_evidence(
    layout: Layout, state: np.ndarray, covariance: np.ndarray, precision: Lanes, weighted: Lanes
) -> tuple[np.ndarray, np.ndarray]:
    shared = covariance[in_triangle(layout.size)[layout.common]]
    scale = 1 + precision * shared[layout.common]
    pull = (weighted - precision * state[layout.common]) / scale
    return state + shared * pull, covariance - _outer(shared * (precision / scale), shared)


def _above(value: Lanes, floor: Lanes) -> Lanes:
    excess = 2 * (value / floor - 1)
    return value.clamp_min(floor) + floor * 0.5 * (1 + (0 - excess.abs()).exp()).log()


def _level(state: np.ndarray, place: int) -> Lanes:
    return state[place].clamp(-WIDEST_DRIFT, WIDEST_DRIFT) if place >= 0 else lanes(0)


def _unpacked(layout: Layout, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray, Lanes]:
    return carried[: layout.size], carried[layout.size : -1], carried[-1]


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(len(first))
    return first[rows] * second[columns]


@cache
def in_triangle(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its lower triangle."""
    rows, columns = np.sort(np.indices((size, size)), axis=0)[::-1]
    return rows * (rows + 1) // 2 + columns
