"""Plots of a fit. Each draws on ``ax``, or on a new pyplot figure without one, and returns the axes.

``series`` is a position, or an id as text.
"""

import numpy as np
from matplotlib.axes import Axes

from torch_mbpp.errors import InputError
from torch_mbpp.fitting import STATUSES
from torch_mbpp.forecasting import ForecastRule, FutureDrivers
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.forecasting.rules import check_forecast
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.checks import LAGS
from torch_mbpp.reporting import _draw, _wording
from torch_mbpp.reporting._moving import weekday_factors
from torch_mbpp.reporting._traces import BAND, Counts, is_fitted, kernel_curve, narrowed, path_of, position_of, trace
from torch_mbpp.reporting.predictors import SavedFitPredictor


def plot_fit(result: FitResult, series: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Observed and fitted counts, with the 80% range that the loss expects. Event times are counted for the plot."""
    position = position_of(result, series)
    own = trace(result, position, band=True)
    _draw.draw_counts(ax := _titled(ax, result, position), result.data, own)
    return ax


def plot_forecast(
    result: FitResult,
    series: int | str = 0,
    *,
    horizon: int,
    rule: ForecastRule = "model",
    drivers: FutureDrivers = KNOWN,
    ax: Axes | None = None,
) -> Axes:
    """The fit, then the forecast for ``horizon`` intervals with its 80% range and any counts that were held out.

    Except under the rule ``"paths"``, the first such plot of a fit has to compute :meth:`FitResult.calibration`.
    """
    position = position_of(result, series)
    check_forecast(horizon, rule, drivers)
    made = SavedFitPredictor(result, horizon, rule, drivers).predict(np.array([position]))
    batch, forecast = made.batch, made.forecast
    times = result.data.timeline.stamps(np.array([position]), batch.ahead.edges.numpy())[0]
    low, high = made.predictive.quantiles(BAND)[0].T.numpy()
    ahead = Counts(times, batch.ahead.observed[0].numpy(), forecast[0].numpy(), low, high)
    _draw.draw_counts(ax := _titled(ax, result, position), result.data, trace(result, position), ahead)
    return ax


def plot_decomposition(result: FitResult, series: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The expected counts, stacked as outside and self-excited events."""
    position = _fitted_position(result, series)
    _draw.draw_sources(ax := _titled(ax, result, position), result.data, trace(result, position))
    return ax


def plot_trajectory(result: FitResult, series: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The branching ratio over time with its 95% band, its real-time estimate, and the line at 1."""
    position = _fitted_position(result, series)
    _draw.draw_ratio(ax := _titled(ax, result, position), result.data.timeline, path_of(result, position))
    return ax


def plot_weekdays(result: FitResult, series: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The factor on the reports of each day of the week."""
    position = _fitted_position(result, series)
    if not (factors := weekday_factors(result, int(result.rows[position]))):
        raise InputError("The model has no weekday effects. Fit it with reporting=Weekday(), or --reporting weekday.")
    _draw.draw_weekdays(ax := _titled(ax, result, position), factors)
    return ax


def plot_kernel(result: FitResult, series: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The fitted kernel and its median delay, on logarithmic axes if its tail is long."""
    position = _fitted_position(result, series)
    curve = kernel_curve(result, position)
    _draw.draw_kernel(ax := _titled(ax, result, position), curve, result.data.timeline.unit_name)
    return ax


def plot_autocorrelation(result: FitResult, series: int | str = 0, *, lags: int = LAGS, ax: Axes | None = None) -> Axes:
    """The residuals' autocorrelation, beside the range that chance gives 19 times in 20."""
    position = _fitted_position(result, series)
    if not isinstance(lags, int | np.integer) or lags < 1:
        raise InputError(f"lags must be a whole number, at least 1, but got {lags!r}.")
    part = narrowed(result, [position])
    correlations, count = part.autocorrelation(lags)[0].cpu().numpy(), int(part.residuals().isfinite().sum())
    _draw.draw_autocorrelation(ax := _titled(ax, result, position), correlations, count)
    return ax


def plot_pit(result: FitResult, series: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """A histogram of the probability integral transform, which is level if the model holds."""
    position = _fitted_position(result, series)
    _draw.draw_pit(ax := _titled(ax, result, position), narrowed(result, [position]).pit().cpu().numpy())
    return ax


def plot_parameter(result: FitResult, name: str = "branching_ratio", *, ax: Axes | None = None) -> Axes:
    """A histogram of one parameter over all the fits."""
    position_of(result, 0)
    values = {"branching_ratio": result.branching_ratio, **result.parameters}
    if name not in values:
        raise InputError(f"The model has no parameter {name!r}. Choose one of {list(values)}.")
    unit = _wording.parameter(result, name)[1]
    _draw.draw_histogram(ax := _axes(ax), values[name].cpu().numpy(), f"{name} ({unit})" if unit else name)
    return ax


def _fitted_position(result: FitResult, series: int | str) -> int:
    position = position_of(result, series)
    if not is_fitted(result, position):
        status = result.status[int(result.rows[position])]
        name = result.data.ids[position]
        raise InputError(f"Series {name!r} has the status {status}: {STATUSES[status]} Plot it with plot_fit.")
    return position


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(7.5, 3.6), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}. From several, pass axes[0].")
    return ax


def _titled(ax: Axes | None, result: FitResult, position: int) -> Axes:
    ax = _axes(ax)
    if len(result.data) > 1:
        # The legend lies between the title and the axes.
        ax.set_title(_draw.plain(result.data.ids[position]), pad=20)
    return ax
