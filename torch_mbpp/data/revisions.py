"""How far counts are revised, by the chain ladder: growth from one release to the next, multiplied up.

The variance is Mack's, with a term in the count and one in its square.
"""

import numpy as np

# A series' own revisions count for half once it has so many releases, and small counts need so many events more.
_PRIOR_RELEASES, _PRIOR_EVENTS = 5, 10
# A growth within the root of so many standard errors of none is taken for chance.
_CHANCE = 2
# The ratios of the square term to the linear one that are tried.
_CURVATURES = (0.0, 1e-3, 1e-2, 1e-1, 1.0)
_PASSES = 3
_WILD = 0.025


def chain_ladder(
    before: np.ndarray, after: np.ndarray, step: int, spans: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """``(3, series, ages)``: a count's share of the final one, and its variance per unit of itself and of its square.

    Args:
        before: ``(releases, series, ages)``, the counts in earlier releases; NaN where there was none.
        after: The same intervals' counts in the next release.
        step: The intervals between two releases. It divides the number of ages.
        spans: How many such steps each pair is apart: more than 1 where releases were skipped.
        weights: How much each pair counts, up to 1.
    """
    paired = ~np.isnan(before + after)
    before, later, counted = np.where(paired, before, 0), np.where(paired, after, 0), paired * weights[:, None, None]
    pairs, (series, ages) = counted.sum(0), before.shape[1:]
    growth = np.ones((series, ages))
    for _ in range(_PASSES if (spans > 1).any() else 1):
        # A pair that skips releases also holds the growth at later ages.
        onward = np.pad(growth, ((0, 0), (0, step * spans.max(initial=1))), constant_values=1)
        skipped = [[onward[:, k * step :][:, :ages] for k in range(1, span)] for span in spans]
        after = later / np.reshape([np.ones_like(growth) * np.prod(parts, 0) for parts in skipped], later.shape)
        growth = _growth(before, after, counted)

    # Sized by the earlier count alone, a 0 that is filled in later would be an error of thousands of times.
    errors, sizes = (after - growth * before) ** 2, (before + after / growth) / 2 + 1
    curvature = min(_CURVATURES, key=lambda value: _misfit(errors, sizes * (1 + value * sizes), counted))
    scaled = (counted * errors / (sizes * (1 + curvature * sizes))).sum(0)
    everyones = scaled.sum(0) / (pairs.sum(0) - 1).clip(1)
    # The growth is itself estimated, which adds one part in so many releases.
    spread = (scaled + _PRIOR_RELEASES * everyones) / (pairs + _PRIOR_RELEASES) * (1 + 1 / pairs.clip(1))

    def still_to_come(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1, step)[:, ::-1].cumsum(1)[:, ::-1].reshape(values.shape)

    share, relative = np.exp(-still_to_come(np.log(growth))), spread / growth**2
    return np.stack([share, share * still_to_come(relative / share), curvature * still_to_come(relative)])


def _growth(before: np.ndarray, after: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each series' at each age, drawn towards that of all."""
    # One large series' correction must not speak for all. So sizes are evened out, and the wildest changes drawn in.
    changes, sizes = (after - before) / (before + _PRIOR_EVENTS), (before + _PRIOR_EVENTS) * counted
    before, after, pairs = before * counted, after * counted, counted.sum(0)
    low = np.quantile(changes, _WILD, 1, keepdims=True, method="lower")
    high = np.quantile(changes, 1 - _WILD, 1, keepdims=True, method="higher")
    shares = 1 / (before.sum(0) / pairs.clip(1e-9) + _PRIOR_EVENTS)
    shares /= shares.mean(0)
    changes, counts = (changes.clip(low, high) * sizes * shares).sum(1), (before * shares).sum(1)
    common = 1 + _regular(changes, counts) / (counts.sum(0) + 1)
    prior = _PRIOR_RELEASES * before.sum(0) / pairs.clip(1) + _PRIOR_EVENTS
    return common + _regular(after - common * before, before) / (before.sum(0) + prior)


def _regular(changes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sum of the releases' changes, shrunk to 0 as far as chance explains it: one correction is no habit."""
    total = changes.sum(0)
    scatter = ((changes - sizes * total / sizes.sum(0).clip(1)) ** 2).sum(0)
    return total * (1 - _CHANCE * scatter / (total**2).clip(1e-12)).clip(0)


def _misfit(errors: np.ndarray, shape: np.ndarray, counted: np.ndarray) -> float:
    """Twice the negative Gaussian log-likelihood, with the best scale at each age that has revisions."""
    pairs = counted.sum((0, 1))
    scale = (counted * errors / shape).sum((0, 1)) / pairs.clip(1)
    revised = scale > 0
    return float(pairs[revised] @ np.log(scale[revised]) + (np.log(shape) * counted)[..., revised].sum())
