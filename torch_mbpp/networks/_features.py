"""Features of a history. Their scaling is fixed, not estimated, so no series can affect another's."""

from itertools import pairwise

import torch
from torch import Tensor

from torch_mbpp.networks.history import History

_LATEST = 14
_PAST_WINDOWS = (0, 3, 7, 14, 21, 28, 42, 56, 84)
_FUTURE_WINDOWS = (0, 1, 3, 7, 14, 21, 28, 42, 56, 84)


def relative_logs(history: History) -> Tensor:
    """log(1 + count) less the recent level's, and 0 where there is no count."""
    return (history.counts.log1p() - history.level.log()[:, None]) * history.mask


def summaries(history: History) -> Tensor:
    """Size, age and how much of the future drivers is known, each of order 1."""
    age = history.lengths.clamp_max(history.counts.shape[1]).to(history.level.dtype).log1p()
    return torch.stack([history.level.log() / 2 - 2.5, age - 4, history.known], dim=1)


def window_features(history: History) -> Tensor:
    # Latest first, so that a window is a range of lags.
    counts, logs = history.counts.flip(1), relative_logs(history).flip(1)
    mask = history.mask.flip(1).to(counts.dtype)
    windows = _windows(_PAST_WINDOWS, counts)
    seen = mask @ windows
    present, seen = seen.clamp_max(1), seen.clamp_min(1)
    pairs = mask[:, 1:] * mask[:, :-1]
    jumps = torch.nn.functional.pad(logs.diff().abs() * pairs, (0, 1))
    features = [
        summaries(history),
        _squash(logs[:, :_LATEST]),
        mask[:, :_LATEST] - 1,
        _squash((counts @ windows / seen).log1p() - history.level.log()[:, None]) * present,
        _squash(logs @ windows / seen),
        _squash(jumps @ windows / seen),
        present - 1,
        *(
            _squash(extreme(logs[:, :span], 1, keepdim=True))
            for span in (7, 28)
            for extreme in (torch.amax, torch.amin)
        ),
    ]
    begun = (torch.arange(counts.shape[1], device=counts.device) < history.lengths[:, None]).to(counts.dtype)
    for past, ahead in zip(history.drivers.flip(2).unbind(1), history.future_drivers.unbind(1), strict=True):
        features += _driver_features(past, ahead, begun, windows)
        features += [_response(logs[:, :span], past[:, :span].log1p(), mask[:, :span]) for span in (28, None)]
        features.append(((counts @ windows).log1p() - ((past * mask) @ windows).log1p()) / 2 - 2.5 * present)
    if (pattern := history.pattern) is not None:
        sizes = torch.stack([pattern.noise / 2, pattern.logs.std(1)], dim=1)
        features.append(_squash(2 * torch.cat([pattern.logs, sizes], dim=1)))
    return torch.cat(features, dim=1)


def _driver_features(past: Tensor, ahead: Tensor, begun: Tensor, windows: Tensor) -> list[Tensor]:
    usual = past[:, :_LATEST].sum(1, keepdim=True) / begun[:, :_LATEST].sum(1, keepdim=True).clamp_min(1)
    future_windows = _windows(_FUTURE_WINDOWS, ahead)
    means = [
        past @ windows / (begun @ windows).clamp_min(1),
        ahead @ future_windows / future_windows.sum(0),
        ahead.mean(1, keepdim=True),
        ahead.log1p().mean(1, keepdim=True).expm1(),
    ]
    # A mean of sparse counts is informative well below 1; a single count is not.
    singles = [past[:, :7], ahead.topk(min(3, ahead.shape[1])).values, ahead.median(1, keepdim=True).values]
    return [
        (usual + 0.1).log() / 2,
        _squash(((torch.cat(means, dim=1) + 0.2) / (usual + 0.2)).log()),
        _squash(((torch.cat(singles, dim=1) + 1) / (usual + 1)).log()),
    ]


def _response(logs: Tensor, driver: Tensor, mask: Tensor) -> Tensor:
    """The slope of the log counts on the log driver, shrunk towards 0."""
    centred = (driver - (driver * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp_min(1)) * mask
    return (centred * logs).sum(1, keepdim=True) / (centred.square().sum(1, keepdim=True) + 1)


def _windows(starts: tuple[int, ...], values: Tensor) -> Tensor:
    """``(intervals, windows)``, 1 where an interval lies in a window. The last window takes the rest."""
    size = values.shape[1]
    lags = torch.arange(size, device=values.device)
    bounds = [*(start for start in starts if start < size), size]
    return torch.stack([(lags >= low) & (lags < high) for low, high in pairwise(bounds)], dim=1).to(values.dtype)


def _squash(logs: Tensor) -> Tensor:
    """Changes of a few per cent matter, and bursts of a thousandfold must not swamp them."""
    return (3 * logs).asinh()
