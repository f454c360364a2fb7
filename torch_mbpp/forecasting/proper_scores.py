"""The scores of a forecast's whole distribution that backtests and run folders hold."""

import torch
from torch import Tensor

from torch_mbpp.forecasting.count_scores import even_levels, log_score_of_ranked, rps_of_ranked
from torch_mbpp.forecasting.metrics import held, wis
from torch_mbpp.forecasting.predictive import HUB_LEVELS, Predictive

_INTERVALS = {"coverage_50": (0.25, 0.75), "coverage_80": (0.1, 0.9), "coverage_95": (0.025, 0.975)}
PROPER_SCORES = ("wis", "wis_log", "log_score", "rps", *_INTERVALS)
#: Every method is read at these, so that none gains by its number of paths.
_EVEN = even_levels(100)
SCORED_LEVELS = len(HUB_LEVELS) + len(_EVEN)
_COUNTS_AT_ONCE = 2000


def proper_scores(predictive: Predictive, observed: Tensor) -> dict[str, Tensor]:
    """Each series' means over its observed steps."""
    if observed.isnan().all():
        return dict.fromkeys(PROPER_SCORES, observed[:, 0])
    size = max(1, _COUNTS_AT_ONCE // observed.shape[1])
    parts = zip(predictive.quantiles((*HUB_LEVELS, *_EVEN)).cpu().split(size), observed.split(size), strict=True)
    return dict(zip(PROPER_SCORES, torch.cat([_scores(*part) for part in parts], 1), strict=True))


def _scores(quantiles: Tensor, observed: Tensor) -> Tensor:
    hub, drawn = quantiles[..., : len(HUB_LEVELS)], quantiles[..., len(HUB_LEVELS) :].round()
    scores = [wis(hub, HUB_LEVELS, observed), wis(hub.log1p(), HUB_LEVELS, observed.log1p())]
    scores += [score(drawn, observed).nanmean(1) for score in (log_score_of_ranked, rps_of_ranked)]
    scores += [held(hub[..., [HUB_LEVELS.index(end) for end in ends]], observed) for ends in _INTERVALS.values()]
    return torch.stack(scores)
