"""Scores on the horizon, gathered over batches and processes."""

import torch
from torch import Tensor

from torch_mbpp.forecasting.metrics import digest, score_digests
from torch_mbpp.networks import LogForecastLoss
from torch_mbpp.training._ranks import from_all_ranks


class HeldOutScores:
    def __init__(self) -> None:
        self._parts: list[tuple[Tensor, Tensor]] = []

    def add(self, forecast: Tensor, last_week: Tensor, observed: Tensor) -> None:
        scored = ~observed.isnan().all(1) & ~forecast.isnan().any(1)
        losses = LogForecastLoss()(forecast[scored], observed[scored])
        self._parts.append((digest([forecast, last_week], observed).cpu(), losses.cpu()))

    def pop(self) -> dict[str, float]:
        """The means since the last call. Every process must call it."""
        parts, self._parts = from_all_ranks(self._parts), []
        if not parts:
            return {}
        scores, losses = score_digests(["model", "last_week"], [p[0] for p in parts]), torch.cat([p[1] for p in parts])
        means = {
            prefix + metric: scores[name][f"{metric}_mean"]
            for name, prefix in (("model", ""), ("last_week", "last_week_"))
            for metric in ("ape", "smape")
        }
        means["loss"] = losses.mean().item() if len(losses) else None
        return {name: value for name, value in means.items() if value is not None}
