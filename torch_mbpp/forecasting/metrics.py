"""Scores. Forecasts and observations are ``(series, horizon)``, with NaN where none is known."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mbpp._core.tensors import as_rows
from torch_mbpp.errors import InputError


def ape(forecast: Any, observed: Any) -> Tensor:
    """Absolute percentile error of each series' total, in points.

    The forecast and the true total are both ranked among the true totals of the scored series, with mid-ranks.
    So it says little about a handful of series. One with an incomplete horizon is not scored, and gets NaN.
    """
    predicted, actual = (part.sum(1) for part in _aligned(forecast, observed))
    scored = ~(predicted.isnan() | actual.isnan())
    scale = actual[scored].sort().values

    def percentile(totals: Tensor) -> Tensor:
        ranks = torch.searchsorted(scale, totals) + torch.searchsorted(scale, totals, right=True)
        return 50 * ranks.to(totals.dtype) / len(scale)

    return torch.where(scored, (percentile(predicted) - percentile(actual)).abs(), torch.nan)


def smape(forecast: Any, observed: Any) -> Tensor:
    """Each series' mean over its observed steps of 200·|F − A|/(F + A), which is 0 where both are 0."""
    predicted, actual = _aligned(forecast, observed)
    error = torch.where(predicted == actual, 0, 200 * (predicted - actual).abs() / (predicted + actual))
    return torch.where(predicted.isinf() & ~actual.isnan(), 200, error).nanmean(1)


def score(forecasts: Mapping[str, Tensor], observed: Tensor) -> dict[str, dict[str, float | None]]:
    """The mean and median APE and sMAPE of each forecast, all on the same series, with their number.

    APE needs at least two series; a score that cannot be computed is ``None``.
    """
    return score_digests(list(forecasts), [digest(list(forecasts.values()), observed)])


def digest(forecasts: Sequence[Tensor], observed: Tensor) -> Tensor:
    """All that scores need of a batch, ``(series, forecasts, 3)``: the two totals and the sMAPE."""
    forecast_by_all = ~torch.stack(list(forecasts)).isnan().any(dim=(0, 2))
    observed = torch.where(forecast_by_all[:, None], observed, torch.nan)
    return torch.stack([torch.stack([f.sum(1), observed.sum(1), smape(f, observed)], 1) for f in forecasts], 1)


def score_digests(names: Sequence[str], digests: list[Tensor]) -> dict[str, dict[str, float | None]]:
    scores: dict[str, dict[str, float | None]] = {}
    for name, columns in zip(names, torch.cat(digests).unbind(1), strict=True):
        scores[name] = {}
        for metric, values, least in (("ape", ape(columns[:, :1], columns[:, 1:2]), 2), ("smape", columns[:, 2], 1)):
            values = values[~values.isnan()]
            enough = len(values) >= least
            scores[name] |= {
                f"{metric}_mean": values.mean().item() if enough else None,
                f"{metric}_median": values.quantile(0.5).item() if enough else None,
                f"{metric}_series": len(values) if enough else 0,
            }
    return scores


def _aligned(forecast: Any, observed: Any) -> tuple[Tensor, Tensor]:
    predicted, actual = as_rows(forecast, "forecast"), as_rows(observed, "observed")
    if predicted.shape != actual.shape:
        raise InputError(f"forecast has shape {tuple(predicted.shape)}, but observed has {tuple(actual.shape)}.")
    return predicted, actual.to(predicted)


def mase(forecast: Any, observed: Any, history: Any) -> Tensor:
    """Each series' mean absolute error, over the mean absolute change between neighbouring counts of its ``history``.

    A series whose history never changes has no such scale, and gets NaN.
    """
    predicted, actual = _aligned(forecast, observed)
    return (predicted - actual).abs().nanmean(1) / _naive_error(history, actual)


def quantile_score(quantiles: Tensor, levels: Sequence[float], observed: Any, history: Any) -> Tensor:
    """Twice the mean pinball loss of ``quantiles`` ``(series, horizon, levels)``, on the scale of :func:`mase`.

    For the median alone it equals MASE.
    """
    scores = wis(quantiles, levels, observed)
    return scores / _naive_error(history, scores)


def wis(quantiles: Tensor, levels: Sequence[float], observed: Any) -> Tensor:
    """Each series' mean weighted interval score: twice the mean pinball loss of ``quantiles`` ``(series, horizon,
    levels)``, in the counts' unit. The forecast hubs use ``HUB_LEVELS``.

    Example:
        >>> wis(torch.tensor([[[2.0, 4.0, 6.0]]]), [0.25, 0.5, 0.75], [[9.0]]).item()
        4.333...
    """
    if quantiles.ndim != 3 or quantiles.shape[2] != len(levels):
        raise InputError(f"quantiles must have shape (series, horizon, {len(levels)}), not {tuple(quantiles.shape)}.")
    actual = _aligned(quantiles[..., 0], observed)[1]
    miss, level = actual[..., None] - quantiles, quantiles.new_tensor(levels)
    return 2 * torch.maximum(level * miss, (level - 1) * miss).mean(2).nanmean(1)


def coverage(low: Any, high: Any, observed: Any) -> Tensor:
    """The share of each series' observed steps that lie in [low, high]."""
    (lower, actual), (upper, _) = _aligned(low, observed), _aligned(high, observed)
    inside = ((lower <= actual) & (actual <= upper)).to(actual)
    return torch.where((lower + upper + actual).isnan(), torch.nan, inside).nanmean(1)


def held(bounds: Tensor, observed: Tensor) -> Tensor:
    """The :func:`coverage` of quantiles ``(series, horizon, 2)``, or of those of totals ``(series, 2)``."""
    if bounds.ndim == 2:
        bounds, observed = bounds[:, None], observed.sum(1, keepdim=True)
    return coverage(bounds[..., 0], bounds[..., 1], observed)


def _naive_error(history: Any, like: Tensor) -> Tensor:
    past = as_rows(history, "history").to(like)
    if len(past) != len(like):
        raise InputError(f"history has {len(past)} series, but observed has {len(like)}. Give one each.")
    scale = past.diff().abs().nanmean(1)
    return torch.where(scale > 0, scale, torch.nan)
