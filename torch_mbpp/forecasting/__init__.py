"""Forecasts, their intervals, the baselines that they must beat, and their scores."""

from torch_mbpp.forecasting.baselines import last_week, last_week_median, seasonal_naive
from torch_mbpp.forecasting.calibration import Calibration
from torch_mbpp.forecasting.count_scores import log_score, rps
from torch_mbpp.forecasting.flat import flat_line
from torch_mbpp.forecasting.future_drivers import FutureDrivers
from torch_mbpp.forecasting.metrics import ape, coverage, mase, quantile_score, score, smape, wis
from torch_mbpp.forecasting.paths import SamplePaths
from torch_mbpp.forecasting.predictive import HUB_LEVELS
from torch_mbpp.forecasting.rules import ForecastRule, fitted_counts, forecast

__all__ = [
    "HUB_LEVELS",
    "Calibration",
    "ForecastRule",
    "FutureDrivers",
    "SamplePaths",
    "ape",
    "coverage",
    "fitted_counts",
    "flat_line",
    "forecast",
    "last_week",
    "last_week_median",
    "log_score",
    "mase",
    "quantile_score",
    "rps",
    "score",
    "seasonal_naive",
    "smape",
    "wis",
]
