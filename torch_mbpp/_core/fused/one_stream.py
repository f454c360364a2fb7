"""One interval of the filter for one stream: a copy of ``processes.filter.recursion`` on arrays of lanes.

What is carried is the state, the lower triangle of its covariance, and what depletion counts.
"""

from collections.abc import Mapping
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


class Record(NamedTuple):
    """What a step worked out, as in ``recursion.Step``. ``shears`` are columns, and rows by their places."""

    mean: Lanes
    variance: Lanes
    expected: Lanes
    state: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    shears: list[tuple[np.ndarray, dict[int, Lanes]]]


def step(layout: Layout, carried: np.ndarray, evidence: np.ndarray, **parts: Any) -> tuple[list, list]:
    """The outputs are the report's mean and variance."""
    state, covariance, used, record = filtered(layout, carried, parts)
    if len(evidence):
        state, covariance, _ = with_evidence(layout, state, covariance, *evidence)
    return [*state, *covariance, used], [record.mean, record.variance]


def step_in_common(layout: Layout, carried: np.ndarray, **parts: Any) -> tuple[list, list]:
    """Four more numbers are carried: the common walk's predicted mean and variance, and two that bring the others'
    evidence of the last interval and take this one's own."""
    state, covariance, _ = with_evidence(layout, carried[: layout.size], carried[layout.size : -5], *carried[-2:])
    place, diagonal = layout.common, in_triangle(layout.size)[layout.common, layout.common]
    kept = parts["transition"][place, place]
    mean, variance = kept * state[place], kept * kept * covariance[diagonal] + parts["shocks"][place]
    state, covariance, used, record = filtered(layout, np.array([*state, *covariance, carried[-5]]), parts)
    precision = 1 / covariance[diagonal]
    own = precision - 1 / variance, state[place] * precision - mean / variance
    return [*state, *covariance, used, mean, variance, *own], [record.mean, record.variance]


def filtered(
    layout: Layout, carried: np.ndarray, parts: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, Lanes, Record]:
    """The state, its covariance and what depletion counts, given the interval's report."""
    state, covariance, used = carried[: layout.size], carried[layout.size : -1], carried[-1]
    state, covariance = moved(state, covariance, parts["transition"])
    covariance[in_triangle(layout.size).diagonal()] += parts["shocks"]
    if (common := layout.common) >= 0:
        covariance[in_triangle(layout.size)[common - 2, [common - 2, common]]] += parts["shocks"][common]
    state, covariance, floor, shears = _with_events(layout, state, covariance, used, parts)
    register, weights = slice(layout.tally, layout.first_drift), parts["weights"]
    expected, shared = weights @ state[register], covariance[in_triangle(layout.size)[:, register]] @ weights
    mean = _above(expected, floor * weights.sum() + layout.eps)
    variance = weights @ shared[register] + mean * (parts["report_linear"] + parts["report_square"] * mean) + layout.eps
    gain = shared * (parts["seen"] / variance)
    change = gain * (parts["report"] - expected)
    for place in range(layout.first_drift, layout.size):
        rise = change[place].clamp_min(0)
        change[place] += (1 + rise).log() - rise
    record, state = Record(mean, variance, expected, state, covariance, gain, shears), state + change
    latest = state[layout.tally].clamp_min(0)
    used = (latest + layout.eps).sqrt() if layout.is_recent else used + latest
    return state, covariance - outer(gain, shared), used, record


def moved(vector: np.ndarray, triangle: np.ndarray, transition: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T·vector and T·matrix·Tᵀ. Picking out T's entries that are not 0 spares tracing the others."""
    square = triangle[in_triangle(len(vector))]
    sources = [[k for k, entry in enumerate(row) if entry.known != 0] or [0] for row in transition]
    rows = [transition[i, own] for i, own in enumerate(sources)]
    half = np.array([row @ square[own] for row, own in zip(rows, sources, strict=True)])
    pairs = zip(*np.tril_indices(len(vector)), strict=True)
    return transition @ vector, np.array([half[i, sources[j]] @ rows[j] for i, j in pairs])


def _with_events(
    layout: Layout, state: np.ndarray, covariance: np.ndarray, used: Lanes, parts: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, Lanes, list]:
    """And the floor, and the shears."""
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
    slopes, shears = {tally: further}, []
    if layout.background >= 0:
        shears.append((background, {layout.background: lanes(1)}))
        covariance = sheared(covariance, *shears[0])
        slopes[layout.background] = 0 - further * outside
    if layout.branching >= 0:
        slopes[layout.branching] = ratio * repeats * repeats * offspring.clamp_min(0)
    surprise = events * (parts["event_linear"] + parts["event_square"] * events) * repeats * repeats
    return state, sheared(covariance, column, slopes, surprise), floor, [*shears, (column, slopes)]


def sheared(triangle: np.ndarray, column: np.ndarray, row: Mapping[int, Any], noise: Any = 0) -> np.ndarray:
    """T·matrix·Tᵀ + noise·column·columnᵀ, for T = I + column·rowᵀ."""
    places, slopes = list(row), np.array(list(row.values()))
    along = triangle[in_triangle(len(column))[:, places]] @ slopes
    return triangle + outer(along + column * (along[places] @ slopes + noise), column) + outer(column, along)


def with_evidence(
    layout: Layout, state: np.ndarray, covariance: np.ndarray, precision: Lanes, weighted: Lanes
) -> tuple[np.ndarray, np.ndarray, list[Lanes]]:
    """And the numbers of ``recursion.Told``, end to end."""
    shared = covariance[in_triangle(layout.size)[layout.common]]
    scale = 1 + precision * shared[layout.common]
    precision, pull = precision / scale, (weighted - precision * state[layout.common]) / scale
    return state + shared * pull, covariance - outer(shared * precision, shared), [precision, pull, *shared]


def _above(value: Lanes, floor: Lanes) -> Lanes:
    excess = 2 * (value / floor - 1)
    return value.clamp_min(floor) + floor * 0.5 * (1 + (0 - excess.abs()).exp()).log()


def _level(state: np.ndarray, place: int) -> Lanes:
    return state[place].clamp(-WIDEST_DRIFT, WIDEST_DRIFT) if place >= 0 else lanes(0)


def outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(len(first))
    return first[rows] * second[columns]


@cache
def in_triangle(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its lower triangle."""
    rows, columns = np.sort(np.indices((size, size)), axis=0)[::-1]
    return rows * (rows + 1) // 2 + columns
