"""One pass over the merged events of several streams, for exponential kernels and steady backgrounds.

A state is one source's past under one decay. Target t has λ = rate[t] + Σₖ jump[t, k]·state[k], so it depends on
its own rate and jumps and on the decays alone: those are its features, in that order.
"""

import math

import numpy as np

from torch_mbpp._core.fused._compile import compiled, exponentials, logarithms

_BLOCK = 1024
_HELD = 256
# Not a power of two, so that the features of one event do not compete for one place in the cache.
_STRIDE = _HELD + 8


@compiled
def expand(
    rate: np.ndarray,
    jump: np.ndarray,
    decay: np.ndarray,
    source_of: np.ndarray,
    decay_of: np.ndarray,
    target_of: np.ndarray,
    times: np.ndarray,
    streams: np.ndarray,
    end: float,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The targets' PP-LL in one series; and for each, its gradient and Fisher matrix Σ ∇λ·∇λᵀ/λ² by its features.

    ``source_of`` and ``decay_of`` give each state's stream, in rising order, and its decay. ``target_of`` gives each
    stream's target, or −1.
    """
    (targets, states), decays = jump.shape, len(decay)
    features = 1 + states + decays
    gradient, curvature = np.zeros((targets, features)), np.zeros((targets, features, features))
    # Events wait here by target, so that their sums vectorise. The last takes those of no target.
    held, filled = np.empty((targets + 1, states, 2, _STRIDE)), np.zeros(targets + 1, np.int64)
    work = np.empty((features + 2, _STRIDE))
    fading, powers, scratch = np.empty((decays, _BLOCK)), np.empty(_BLOCK), np.empty(_BLOCK)
    state, change = np.zeros(states), np.zeros(states)
    firsts, joined = np.searchsorted(source_of, np.arange(len(target_of) + 1)), 0
    totals, value, last = np.zeros(len(target_of)), 0.0, 0.0
    for start in range(0, len(times), _BLOCK):
        block, size = times[start:], min(_BLOCK, len(times) - start)
        for d in range(decays):
            powers[0] = -decay[d] * (block[0] - last)
            for i in range(1, size):
                powers[i] = -decay[d] * (block[i] - block[i - 1])
            exponentials(powers[:size], fading[d], scratch)
        for i in range(size):
            gap, last, stream = block[i] - last, block[i], streams[start + i]
            # Tied events wait to become parents until time has moved on.
            while gap > 0 and joined < start + i:
                for k in range(firsts[streams[joined]], firsts[streams[joined] + 1]):
                    state[k] += 1
                joined += 1
            totals[stream] += 1
            target = target_of[stream] if target_of[stream] >= 0 else targets
            # Unsigned indices spare the test for negative ones.
            into, place = np.uint64(target), np.uint64(filled[target])
            for k in range(np.uint64(states)):
                fade = fading[np.uint64(decay_of[k]), np.uint64(i)]
                level = fade * state[k]
                slope = fade * change[k] - gap * level
                state[k], change[k] = level, slope
                held[into, k, 0, place], held[into, k, 1, place] = level, slope
            if target < targets:
                filled[target] += 1
                if filled[target] == _HELD:
                    value -= _score(held, _HELD, target, rate, jump, decay_of, work, gradient, curvature)
                    filled[target] = 0
    for target in range(targets):
        value += rate[target] * end
        value -= _score(held, filled[target], target, rate, jump, decay_of, work, gradient, curvature)
        gradient[target, 0] += end
    for k in range(states):
        # The state at the end is the part of every event's offspring that is still to come.
        theta = decay[decay_of[k]]
        rest = math.exp(-theta * (end - last))
        to_come = rest * (state[k] + (streams[joined:] == source_of[k]).sum())
        born = (totals[source_of[k]] - to_come) / theta
        slope = -(born + rest * change[k] - (end - last) * to_come) / theta
        for target in range(targets):
            value += jump[target, k] * born
            gradient[target, 1 + k] += born
            gradient[target, 1 + states + decay_of[k]] += jump[target, k] * slope
    for first in range(features):
        for second in range(first):
            for target in range(targets):
                curvature[target, first, second] = curvature[target, second, first]
    return value, gradient, curvature


@compiled
def _score(
    held: np.ndarray,
    count: int,
    target: int,
    rate: np.ndarray,
    jump: np.ndarray,
    decay_of: np.ndarray,
    work: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> float:
    """Σ log λ over a target's waiting events. Their part of the derivatives is added in place."""
    states, features = len(decay_of), len(work) - 2
    inverse, intensity, logs = work[0], work[features], work[features + 1]
    for i in range(count):
        intensity[i] = rate[target]
    for k in range(states):
        size, level = jump[target, k], held[target, k, 0]
        for i in range(count):
            intensity[i] += size * level[i]
    for i in range(count):
        intensity[i] = max(intensity[i], 1e-300)
        inverse[i] = 1 / intensity[i]
    logarithms(intensity[:count], logs)
    work[1 + states : features] = 0
    for k in range(states):
        size, level, change = jump[target, k], held[target, k, 0], held[target, k, 1]
        by_jump, by_decay = work[1 + k], work[1 + states + decay_of[k]]
        for i in range(count):
            by_jump[i] = level[i] * inverse[i]
        for i in range(count):
            by_decay[i] += size * change[i] * inverse[i]
    for first in range(features):
        gradient[target, first] -= _total(work[first], count)
        for second in range(first, features):
            product = 0.0
            for i in range(count):
                product += work[first, i] * work[second, i]
            curvature[target, first, second] += product
    return _total(logs, count)


@compiled
def _total(values: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total
