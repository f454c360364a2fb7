"""Forecasts, the baselines that they must beat, and their scores."""

from torch_mbpp.forecasting.baselines import last_week
from torch_mbpp.forecasting.metrics import ape, score, smape
from torch_mbpp.forecasting.rules import ForecastRule, fitted_counts, forecast

__all__ = ["ForecastRule", "ape", "fitted_counts", "forecast", "last_week", "score", "smape"]
