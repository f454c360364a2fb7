"""The criterion that a network's forecasts are trained on."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_mbpp._core.tensors import as_tensor
from torch_mbpp.errors import InputError

# A logistic distribution's scale, per unit of its standard deviation.
_LOGISTIC = 0.55
_LEAST_SPREAD = 1.0


class LogForecastLoss(nn.Module):
    """The absolute error of log(1 + count), in each step and in the horizon's total: one value per series.

    Large series do not drown small ones, and the best forecast is a median rather than a mean.

    Args:
        total_weight: The total's share of the loss; the mean over the steps has the rest.
        totals: Horizon totals of training series. With them, the error of the total's percentile among them (a
            smooth APE) is added, which gives series of common sizes more weight than the extremes.

    Example:
        >>> forecast, observed = torch.tensor([[3.0, 9.0]]), torch.tensor([[1.0, float("nan")]])
        >>> LogForecastLoss()(forecast, observed).exp().round(decimals=4).tolist()
        [2.0]
    """

    def __init__(self, total_weight: float = 0.5, totals: Any = None) -> None:
        super().__init__()
        if not 0 <= total_weight <= 1:
            raise InputError(f"total_weight must lie in [0, 1], but got {total_weight!r}.")
        self.total_weight = total_weight
        self._sizes: tuple[float, float] | None = None
        if totals is not None:
            logs = as_tensor(totals, "totals").log1p()
            if not logs.numel() or not logs.isfinite().all():
                raise InputError("totals must hold at least one count, and no NaN. Leave out those that are unknown.")
            self._sizes = float(logs.median()), _LOGISTIC * max(float(logs.std(correction=0)), _LEAST_SPREAD)

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        """Both are ``(series, horizon)``. NaN in ``target`` is left out, and a series with nothing else gets 0."""
        seen = ~target.isnan()
        input, target = torch.where(seen, input, 0), torch.where(seen, target, 0)
        steps = (input.log1p() - target.log1p()).abs().sum(1) / seen.sum(1).clamp_min(1)
        predicted, actual = input.sum(1).log1p(), target.sum(1).log1p()
        loss = steps.lerp((predicted - actual).abs(), self.total_weight)
        if self._sizes is None:
            return loss
        centre, scale = self._sizes
        gap = ((predicted - centre) / scale).sigmoid() - ((actual - centre) / scale).sigmoid()
        # Scaled so that a small error at the median size counts as its logarithm does.
        return loss + 4 * scale * gap.abs()
