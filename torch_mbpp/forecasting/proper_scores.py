"""The scores of a forecast's whole distribution that backtests and run folders hold."""

import torch
from torch import Tensor

from torch_mbpp.forecasting.count_scores import even_levels, log_score_of_ranked, rps_of_ranked
from torch_mbpp.forecasting.metrics import coverage, wis
from torch_mbpp.forecasting.predictive import HUB_LEVELS, Predictive

_INTERVALS = {"coverage_50": (0.25, 0.75), "coverage_80": (0.1, 0.9), "coverage_95": (0.025, 0.975)}
PROPER_SCORES = ("wis", "wis_log", "log_score", "rps", *_INTERVALS)
#: Every method is read at these, so that none gains by its number of paths.
_EVEN = even_levels(100)
SCORED_LEVELS = len(HUB_LEVELS) + len(_EVEN)
# Few enough for their quantiles to stay in the cache.
_COUNTS_AT_ONCE = 2000


def proper_scores(predictive: Predictive, observed: Tensor) -> dict[str, Tensor]:
    """Each series' means over its observed steps."""
    if observed.isnan().all():
        return dict.fromkeys(PROPER_SCORES, observed[:, 0])
    size = max(1, _COUNTS_AT_ONCE // observed.shape[1])
    hub, drawn = predictive.quantiles((*HUB_LEVELS, *_EVEN)).cpu().split([len(HUB_LEVELS), len(_EVEN)], dim=2)
    by_part = [_scores(*part) for part in zip(hub.split(size), drawn.split(size), observed.split(size), strict=True)]
    at_level = dict(zip(HUB_LEVELS, hub.unbind(2), strict=True))
    covered = [coverage(at_level[low], at_level[high], observed) for low, high in _INTERVALS.values()]
    return dict(zip(PROPER_SCORES, [*torch.cat(by_part, 1), *covered], strict=True))


def _scores(hub: Tensor, drawn: Tensor, observed: Tensor) -> Tensor:
    hub, drawn = hub.contiguous(), drawn.round()
    scores = [wis(hub, HUB_LEVELS, observed), wis(hub.log1p(), HUB_LEVELS, observed.log1p())]
    return torch.stack(scores + [score(drawn, observed).nanmean(1) for score in (log_score_of_ranked, rps_of_ranked)])
