"""The default forecast: a blend of candidates, weighed on held-out counts, and sample paths about it."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp._core.numerics.lbfgs import minimum
from torch_mbpp.forecasting.candidates import CANDIDATES, Candidates
from torch_mbpp.forecasting.outlook import Outlook

# Student's quantiles, for the degrees of freedom of the paths.
_LEVELS, _SCORES = (0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95), (-1.943, -1.440, -0.553, 0.0, 0.553, 1.440, 1.943)
#: Held-out errors change the spread by this factor at most, either way.
MOST_RESCALING = 3.0
_STRONGEST_BRAKE, _SCORED_STEPS = 4.0, 6
#: The prior's strength, and the power of their number that forecasts from one date are worth against it.
_PRIOR, _WORTH = 0.15, 0.75


@dataclass(frozen=True, repr=False)
class Blend:
    """What backtests inside the training window chose. ``str`` says it in words.

    Attributes:
        weights: Of each candidate, by name. They add up to 1.
        brake: How strongly a rise slows down as a series nears its past peak; 0 is not at all.
        lasting: The factor on the spread of the level and growth to come.
        passing: That on the spread of the noise which leaves no trace.
        correlation: Of the errors of different series.
        cases: The number of held-out forecasts behind it.
        reach: The furthest step that was held out.
        over_flat: Its quantile score on them, in log(1 + count), over the flat line's; ``None`` without any.
        beats_flat: Whether that gain is more than chance would give.
    """

    weights: dict[str, float]
    brake: float = _STRONGEST_BRAKE / 2
    lasting: float = 1.0
    passing: float = 1.0
    correlation: float = 0.0
    cases: int = 0
    reach: int = 0
    over_flat: float | None = None
    beats_flat: bool = False

    @classmethod
    def fit(cls, prior: dict[str, float], cases: Candidates, observed: Tensor) -> Self:
        """Minimise the quantile score of held-out forecasts. ``observed`` has NaN where a count is unknown."""
        is_seen = ~observed.isnan() & cases.centres.isfinite().all(2)
        if not is_seen.any():
            return cls(prior)
        rows, reach = is_seen.any(1).nonzero()[:, 0], int(is_seen.any(0).nonzero().max()) + 1
        steps = torch.linspace(0, reach - 1, min(reach, _SCORED_STEPS)).round().long()
        steps = steps if is_seen[:, steps].any(1)[rows].all() or len(rows) > 200 else torch.arange(reach)
        rows = rows[is_seen[rows][:, steps].any(1)]
        cases, observed = cases.take(rows, steps), observed.where(is_seen, torch.nan)[rows][:, steps]
        _, groups, sizes = cases.ends.unique(return_inverse=True, return_counts=True)
        worth = float(sizes.double().pow(_WORTH).sum())
        (found, scores), (_, flat) = (_minimise(start, cases, observed, worth) for start in (prior, {"flat": 1.0}))
        weights, (brake, lasting, passing) = found[0].tolist(), map(float, found[1:])
        blend = cls({k: w for k, w in zip(CANDIDATES, weights, strict=True) if k in prior}, brake, lasting, passing)
        gains = flat - scores
        independent = (sizes / (1 + (sizes - 1) * _correlation(gains - gains.mean(), groups, sizes))).sum()
        chance = gains.std(correction=0) / (independent - 1).clamp_min(1).sqrt()
        return replace(
            blend,
            correlation=_correlation(blend.outlook(cases).errors(observed), groups, sizes),
            cases=len(rows),
            reach=reach,
            over_flat=float((scores.sum() + 1e-9) / (flat.sum() + 1e-9)),
            beats_flat=len(rows) > 2 and bool(gains.mean() > 1.5 * chance + 0.01 * flat.mean()),
        )

    def __repr__(self) -> str:
        return f"Blend({', '.join(f'{name} {weight:.2f}' for name, weight in self.weights.items())})"

    def __str__(self) -> str:
        ranked = sorted(self.weights.items(), key=lambda item: -item[1])
        parts = ", ".join(f"{weight:.0%} {CANDIDATES[name]}" for name, weight in ranked if weight >= 0.025)
        if self.over_flat is None:
            return f"The forecast blends {parts}. Too little could be held out to check it against a flat line."
        where = f"In {self.cases:,} forecasts held out inside the training window"
        if self.beats_flat:
            return f"The forecast blends {parts}. {where}, its error was {1 - self.over_flat:.0%} below a flat line's."
        return (
            f"The forecast blends {parts}. {where}, it did not clearly beat a flat line: its error was "
            f"{self.over_flat:.2f} times that line's."
        )

    def outlook(self, own: Candidates) -> Outlook:
        """The distribution of these series' next counts."""
        weights = own.drift.new_tensor([self.weights.get(name, 0.0) for name in CANDIDATES])
        return own.blended(weights, self.brake, self.lasting, self.passing)


def _minimise(
    prior: dict[str, float], cases: Candidates, observed: Tensor, worth: float
) -> tuple[tuple[Tensor, ...], Tensor]:
    """The weights, the brake and the two factors on the spread; and each case's score under them."""
    with recording_gradients():
        cases = Candidates(**{name: part.nan_to_num(0).clone() for name, part in vars(cases).items()})
        is_seen, actual = ~observed.isnan(), observed.nan_to_num(0)
        start = actual.new_tensor([prior.get(name, 0.0) for name in CANDIDATES]).log()
        levels, scores = actual.new_tensor(_LEVELS), actual.new_tensor(_SCORES)

        def settings(raw: Tensor) -> tuple[Tensor, ...]:
            factors = MOST_RESCALING ** (raw[-2:] / 2).tanh()
            return (start + raw[:-3]).softmax(0), _STRONGEST_BRAKE * raw[-3].sigmoid(), *factors

        def score(raw: Tensor) -> Tensor:
            miss = actual.log1p()[..., None] - cases.blended(*settings(raw)).quantiles(scores).log1p()
            # The pinball loss, with its corner rounded for the optimiser.
            losses = ((levels - 0.5) * miss + (miss**2 + 1e-5).sqrt() / 2).mean(2)
            return (losses * is_seen).sum(1) / is_seen.sum(1)

        def loss(raw: Tensor) -> Tensor:
            return score(raw).mean().log() + _PRIOR / worth * raw.square().sum()

        raw = minimum(loss, actual.new_zeros(len(CANDIDATES) + 3), iterations=30, tolerance=1e-5)
    with torch.no_grad():
        return settings(raw), score(raw)


def _correlation(errors: Tensor, groups: Tensor, sizes: Tensor) -> float:
    """The mean product of two series' errors from the same date, over the mean square."""
    sums = errors.new_zeros(len(sizes)).index_add(0, groups, errors)
    pairs, squares = float((sizes * (sizes - 1)).sum()), float(errors.square().sum())
    if not pairs or not squares:
        return 0.0
    return min(0.9, max(0.0, (float(sums.square().sum()) - squares) / pairs / (squares / len(errors))))
