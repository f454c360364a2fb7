"""Intervals and sample paths from the errors of held-out forecasts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.tensors import as_rows, constant
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting._spread import Evidence, Spread
from torch_mbpp.forecasting.baselines import recent_rates
from torch_mbpp.processes.filter.dice import check_draws

#: The quantiles that run folders hold, as ``q05`` to ``q95``.
LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
_VOLATILITY_WINDOW = 21
# In log count. A single day of lost data is not volatility.
_LARGEST_CHANGE = 1.5
_PRIOR_CORRELATION, _PRIOR_PAIRS = (0.6, 0.4), 20


@dataclass(frozen=True, repr=False)
class Calibration:
    """How far outcomes fall from a method's forecasts, given each series' size, volatility and latest counts.

    It is pooled: every series that it was fitted on shapes the intervals of all. With few held-out forecasts it
    leans on each series' own volatility. Results are in float64, and NaN where the forecast is. They are computed
    and left on the ``device`` of each call, by default the CPU.

    Attributes:
        cases: The number of held-out forecasts behind it.
        reach: The furthest step that was held out. Intervals widen as a random walk's beyond it.
    """

    _steps: Spread
    _totals: Spread
    _persistence: tuple[float, float]
    cases: int
    reach: int

    @classmethod
    def fit(cls, forecast: Any, observed: Any, batch: Batch) -> Self:
        """Learn from forecasts whose outcomes played no part in making them.

        Args:
            forecast: ``(series, horizon)``.
            observed: The outcomes, with NaN where unknown.
            batch: What the forecasts were made from, with their horizon.
        """
        return cls.fit_many([(forecast, observed, batch)])

    @classmethod
    def fit_many(cls, held_out: Iterable[tuple[Any, Any, Batch]], *, centred: bool = False) -> Self:
        """As :meth:`fit`, from several batches or origins. With none, intervals rest on volatility alone.

        If ``centred``, the errors set only the widths: each forecast is its own median, so no interval leaves it out.
        """
        parts = []
        for forecast, observed, batch in held_out:
            predicted, recent, volatility = _inputs(forecast, batch, "cpu")
            actual = as_rows(observed, "observed").detach().to(predicted)
            if actual.shape != predicted.shape:
                raise InputError(f"observed has shape {tuple(actual.shape)}, not {tuple(predicted.shape)} as forecast.")
            # A dead series is forecast without error, which says nothing about the others.
            usable = predicted.isfinite().all(1) & (batch.counts.sum(1) > 0).cpu()
            parts.append((predicted[usable], actual[usable], recent[usable], volatility[usable]))
        width = max((part[0].shape[1] for part in parts), default=1)
        predicted, actual, recent = (_stacked([part[k] for part in parts], width) for k in range(3))
        volatility = torch.cat([predicted.new_empty(0), *(part[3] for part in parts)])
        reach = int(max((~actual.isnan()).any(0).nonzero()[:, 0].tolist(), default=0)) + 1

        evidence, errors = Evidence.of(predicted, recent, volatility, reach), actual.log1p() - predicted.log1p()
        steps = Spread.fit(evidence, errors, centred)
        persistence = _persistence(steps.standardise(evidence, errors)[:, :reach])
        predicted, actual, recent = predicted.cumsum(1), actual.cumsum(1), recent.cumsum(1)
        of_totals = Evidence.of(predicted, recent, volatility, reach)
        totals = Spread.fit(of_totals, actual.log1p() - predicted.log1p(), centred)
        return cls(steps, totals, persistence, int((~errors.isnan()).any(1).sum()), reach)

    def __repr__(self) -> str:
        return f"Calibration({self.cases} held-out forecasts of up to {self.reach} steps)"

    def quantiles(
        self, forecast: Any, batch: Batch, levels: Sequence[float] = LEVELS, *, device: torch.device | str = "cpu"
    ) -> Tensor:
        """Of each step's count: ``(series, horizon, levels)``."""
        return self.expected(self._steps, *_inputs(forecast, batch, device), _scores(levels))

    def total_quantiles(
        self, forecast: Any, batch: Batch, levels: Sequence[float] = LEVELS, *, device: torch.device | str = "cpu"
    ) -> Tensor:
        """Of the horizon's total: ``(series, levels)``. They are calibrated on totals, not added up from steps."""
        predicted, recent, volatility = _inputs(forecast, batch, device)
        return self.expected(self._totals, predicted.cumsum(1), recent.cumsum(1), volatility, _scores(levels))[:, -1]

    def sample_paths(
        self, forecast: Any, batch: Batch, paths: int = 100, seed: int = 0, *, device: torch.device | str = "cpu"
    ) -> Tensor:
        """Whole counts ``(series, paths, horizon)``. Each step follows :meth:`quantiles`, and errors persist from
        step to step as the held-out ones did."""
        check_draws(paths, seed)
        predicted, recent, volatility = _inputs(forecast, batch, device)
        # A stream for each series, so that batches do not matter.
        size = (2, predicted.shape[1], paths)
        draws = np.stack([np.random.default_rng([seed, row]).standard_normal(size) for row in batch.rows.tolist()])
        lasting, passing = constant(draws, predicted).unbind(1)
        share, decay = self._persistence
        for step in range(1, predicted.shape[1]):
            lasting[:, step] = decay * lasting[:, step - 1] + (1 - decay**2) ** 0.5 * lasting[:, step]
        scores = share**0.5 * lasting + (1 - share) ** 0.5 * passing
        return self.expected(self._steps, predicted, recent, volatility, scores).round().mT

    def state_dict(self) -> dict[str, Any]:
        """Tensors and builtins, which load with ``weights_only=True``."""
        spreads = {"steps": dict(vars(self._steps)), "totals": dict(vars(self._totals))}
        return spreads | {"persistence": list(self._persistence), "cases": self.cases, "reach": self.reach}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        spreads = Spread(**state["steps"]), Spread(**state["totals"])
        return cls(*spreads, tuple(state["persistence"]), state["cases"], state["reach"])

    def expected(self, spread: Spread, forecast: Tensor, recent: Tensor, volatility: Tensor, scores: Tensor) -> Tensor:
        errors = spread.errors(Evidence.of(forecast, recent, volatility, self.reach), scores.to(forecast))
        return errors.add_(forecast.log1p()[..., None]).clamp_(0, 700).expm1_()


def quantile_name(level: float) -> str:
    """The column of a quantile, such as ``q10``."""
    return f"q{100 * level:02g}"


def _inputs(forecast: Any, batch: Batch, device: torch.device | str) -> tuple[Tensor, Tensor, Tensor]:
    """The forecast, the latest median rate carried forward, and the typical change in log count between intervals."""
    batch = batch.to(device, torch.float64)
    predicted, widths = as_rows(forecast, "forecast").detach().to(batch.counts), batch.ahead.edges.diff()
    if predicted.shape != widths.shape:
        raise InputError(
            f"forecast has shape {tuple(predicted.shape)}, but the batch has {len(batch)} series and a horizon of "
            f"{widths.shape[1]}. Pass the batch that it was made from."
        )
    if (predicted < 0).any():
        raise InputError("forecast must hold expected counts, 0 or more. Clamp it at 0.")
    recent = recent_rates(batch).nanquantile(0.5, dim=1, keepdim=True) * widths
    changes = (recent_rates(batch, _VOLATILITY_WINDOW) * widths[:, :1]).log1p().diff().abs().clamp_max(_LARGEST_CHANGE)
    # One count says nothing about its noise, so assume a lot.
    return predicted, torch.where(recent.isnan(), predicted, recent), changes.nanmean(1).nan_to_num(1.0)


def _stacked(parts: list[Tensor], width: int) -> Tensor:
    padded = [torch.nn.functional.pad(part, (0, width - part.shape[1]), value=torch.nan) for part in parts]
    return torch.cat([torch.empty(0, width, dtype=torch.float64, device="cpu"), *padded])


def _scores(levels: Sequence[float]) -> Tensor:
    values = torch.as_tensor(levels, dtype=torch.float64, device="cpu")
    if values.ndim != 1 or not len(values) or not ((values >= 0.002) & (values <= 0.998)).all():
        raise InputError(f"levels must be a list of numbers from 0.002 to 0.998, such as [0.1, 0.9], not {levels!r}.")
    return torch.special.ndtri(values)


def _persistence(errors: Tensor) -> tuple[float, float]:
    """The share and decay for which normal scores ``lag`` steps apart have the correlation share·decay^lag."""
    seen = ~errors.isnan()
    scores = errors.clone()
    scores[seen] = torch.special.ndtri((errors[seen].argsort().argsort().to(errors) + 0.5) / seen.sum())
    lags, correlations = (1, max(2, errors.shape[1] // 3)), []
    for lag, prior in zip(lags, _PRIOR_CORRELATION, strict=True):
        products = scores[:, lag:] * scores[:, :-lag]
        mean = (products.nansum() + _PRIOR_PAIRS * prior) / ((~products.isnan()).sum() + _PRIOR_PAIRS)
        correlations.append(float(mean.clamp(0.01, 0.99)))
    decay = min(1.0, (correlations[1] / correlations[0]) ** (1 / (lags[1] - 1)))
    return min(1.0, correlations[0] / decay), decay
