"""``fitting._optimiser.minimise`` with the problems of ``fitting.problems``: a series' whole search in one loop."""

import math
from typing import NamedTuple

import numpy as np

from torch_mbpp._core import search_rules as rules
from torch_mbpp._core.fused._compile import in_place, inner
from torch_mbpp._core.fused.closed_form import exponential_columns
from torch_mbpp._core.fused.divergence import Counted, expand_divergence, scratch_for
from torch_mbpp._core.fused.hip import power_law_columns
from torch_mbpp._core.fused.step import boxed_step, predicted_fall, step_scratch


class Course(NamedTuple):
    """Problems are the first dimension. Coordinates are the kernel's, its amplitude first, then the terms' weights.

    Attributes:
        starts: ``(problems, starts, coordinates)``.
        by_mass: Whether the kernel's amplitude is searched by its mass.
    """

    series: np.ndarray
    starts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stride: np.ndarray
    by_mass: bool
    patience: int
    max_iterations: int
    tolerance: float


def race(course: Course, data: Counted, spans: np.ndarray | None, lags: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """The fields of a ``Minimum``, problems first.

    For the closed form give ``spans``, each series' width of an interval and its end. For HIP give its ``lags``.
    """
    count, tries, size = course.starts.shape
    found = np.empty((count, size)), np.empty(count), np.empty(count, dtype=np.int64), np.empty(count, dtype=bool)
    # The last point is the trial.
    points = np.empty(tries + 1), *np.empty((2, tries + 1, size)), np.empty((tries + 1, size, size))
    work = np.zeros((size, data.counts.shape[1])), scratch_for(data), np.empty((tries + 3, size)), *step_scratch(size)
    _race(course, data, spans, lags, points, np.empty((2, tries)), np.empty((4, tries), dtype=np.int64), work, found)
    return found


@in_place
def _race(
    course: Course,
    data: Counted,
    spans: np.ndarray | None,
    lags: np.ndarray | None,
    points: tuple[np.ndarray, ...],
    numbers: np.ndarray,
    counters: np.ndarray,
    work: tuple[np.ndarray, ...],
    found: tuple[np.ndarray, ...],
) -> None:
    count, tries, size = course.starts.shape
    values, positions, gradients, curvatures = points
    columns, scratch, steps, system, free = work
    damping, expected = numbers[0], numbers[1]
    going, stalls, iterations, settled = counters[0], counters[1], counters[2], counters[3]
    low, high, other, trial = steps[tries], steps[tries + 1], steps[tries + 2], positions[tries]
    for problem in range(count):
        series, least, most, leader = course.series[problem], course.low[problem], course.high[problem], 0
        for start in range(tries):
            going[start], stalls[start], iterations[start], settled[start] = 1, 0, 0, 0
            damping[start] = rules.FIRST_DAMPING
        for iteration in range(course.max_iterations + 1):
            for start in range(tries):
                if not going[start]:
                    continue
                for k in range(size):
                    moved = min(max(positions[start, k] + steps[start, k], least[k]), most[k])
                    trial[k] = moved if iteration else course.starts[problem, start, k]
                if spans is not None:
                    width, end = spans[series, 0], spans[series, 1]
                    exponential_columns(trial, course.by_mass, width, end, data, series, columns, scratch)
                if lags is not None:
                    power_law_columns(trial, lags[series], data, series, columns, scratch)
                value = _expand(data, series, columns, scratch, trial, gradients[tries], curvatures[tries])
                fall = values[start] - value
                if iteration:
                    negligible = course.tolerance * abs(values[start])
                    stalled = fall <= negligible and abs(expected[start]) <= negligible
                    stalls[start] = stalls[start] + 1 if stalled else 0
                    damping[start] = _next_damping(damping[start], fall, expected[start])
                if fall > 0 or not iteration:
                    values[start] = value
                    for k in range(size):
                        positions[start, k], gradients[start, k] = trial[k], gradients[tries, k]
                        for j in range(size):
                            curvatures[start, k, j] = curvatures[tries, k, j]

            leader = left = 0
            for start in range(tries):
                leader = start if values[start] < values[leader] else leader
            for start in range(tries):
                if not (going[start] and values[start] < math.inf):
                    going[start] = 0
                    continue
                position, gradient, curvature, step = (
                    positions[start],
                    gradients[start],
                    curvatures[start],
                    steps[start],
                )
                gap, judged = values[start] - values[leader], start != leader and iteration >= course.patience
                going[start], iterations[start] = 0, iteration
                if judged:
                    for k in range(size):
                        other[k] = positions[leader, k] - position[k]
                    # One that has caught up may yet be the best, and so needs its status.
                    if gap > 0 and abs(predicted_fall(gradient, curvature, other) - gap) <= rules.SAME_VALLEY * gap:
                        continue
                for k in range(size):
                    low[k] = max(least[k] - position[k], -course.stride[k])
                    high[k] = min(most[k] - position[k], course.stride[k])
                if course.by_mass and position[0] > rules.SMALL_MASS:
                    low[0] = max(low[0], -rules.MASS_STAGE * position[0])
                boxed_step(gradient, curvature, damping[start], low, high, step, system, free)
                potential = expected[start] = predicted_fall(gradient, curvature, step)
                negligible = course.tolerance * abs(values[start])
                at_risk = judged and (iteration > course.patience or gap > rules.FAR_BEHIND * abs(values[leader]))
                at_risk = at_risk and gap > rules.CATCH_UP * potential
                # The step without damping is solved only where it could change the outcome.
                if at_risk or abs(potential) <= negligible:
                    boxed_step(gradient, curvature, rules.LEAST_DAMPING, low, high, other, system, free)
                    potential = predicted_fall(gradient, curvature, other)
                moves = False
                for k in range(size):
                    moves |= not abs(step[k]) < rules.LEAST_STEP
                is_flat = abs(potential) <= negligible and abs(expected[start]) <= negligible
                is_stuck = stalls[start] >= rules.MOST_STALLS or damping[start] > rules.MOST_DAMPING or not moves
                settled[start] = is_flat or is_stuck
                going[start] = not (is_flat or is_stuck or (at_risk and gap > rules.CATCH_UP * potential))
                left += going[start]
            if not left:
                break
        for k in range(size):
            found[0][problem, k] = positions[leader, k]
        found[1][problem], found[2][problem], found[3][problem] = values[leader], iterations[leader], settled[leader]


@inner
def _expand(
    data: Counted,
    series: int,
    columns: np.ndarray,
    scratch: np.ndarray,
    position: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> float:
    """The loss, or infinity where it is unusable. The weights in ``position`` absorb the scale."""
    value, scale = expand_divergence(
        columns,
        scratch,
        data.counts[series],
        data.weights[series],
        data.lengths[series],
        data.form,
        gradient,
        curvature,
    )
    size, total, inverse = len(position), value, 1 / scale
    for k in range(size - len(data.is_impulse), size):
        position[k] *= scale
        gradient[k] *= inverse
        for j in range(size):
            curvature[k, j] *= inverse
            curvature[j, k] *= inverse
    for k in range(size):
        total += gradient[k] + curvature[k, k]
    return value if abs(total) < math.inf else math.inf


@inner
def _next_damping(damping: float, fall: float, expected: float) -> float:
    miss = 2 * (fall / expected if expected > 0 else 0.0) - 1
    eased = damping * min(max(1 - miss * miss * miss, 0.1), 2.0)
    return max(eased if fall > 0 else max(damping * 6, 1e-6), rules.LEAST_DAMPING)
