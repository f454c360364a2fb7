"""The settings of a run: each field is a flag and a key of the YAML config. Only the standard library is imported."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class ModelOptions:
    """Which model and loss to build.

    Attributes:
        kernel: exponential, power_law, rayleigh, gamma or exponential_sum.
        process: auto, mbpp or hawkes. Counts need the MBPP; for event times, auto is hawkes.
        method: auto, closed_form, volterra, lower_bound, upper_bound, series, laplace or hip.
        method_options: Options of the method, such as {points: 300}.
        background: Outside events besides the drivers: augmented (gamma, nu), constant (nu), sinusoid, dassios or none.
            For event times, none makes each series a cascade that its events at time 0 start.
        season: Make the background repeat, with a level for each of so many units of time, such as 7.
        mid_stream: The process was already running before the first count.
        drift: What moves over time. How smoothly is estimated.
        harmonics: Periods, in units of time, of smooth cycles that multiply the model, such as 52.18 for weeks.
        modulation_options: What covariates, harmonics and population act on: branching, background or both (the
            default), such as {covariates: background}; the harmonics' order, 1 by default; drift: walk or reverting;
            and depletion, by the total of events or by recent ones.
        fading: The branching ratio falls as 1 / (1 + t / halving), as a cascade grows stale.
        mark_kind: Offspring grow as (1 + mark)^beta for a size, or exp(beta·mark) for a magnitude; else by range.
        generation_time: A known kernel shape: {mean: 6.5, sd: 4.2}, or {weights: [...]} from lag 1.
        import_ratio: Imported cases have a branching ratio of their own.
        reporting: Effects of reporting: any of weekday, batched and noise.
        reporting_options: What is known of reporting, such as {rate: 0.4} or {delay: [0.2, 0.5, 0.3]}.
        rivals: Set self-excitation against a moving background, a weekly pattern and noise. auto: with --loss auto.
        blend: Blend the forecast with a flat line and a few trends, by backtests. auto: with --loss auto.
        loss: auto, icll, sse, gamma, tweedie, negative_binomial, conditional or whittle; ppll for event times.
            Named, conditional has no dispersion unless --loss-options asks for it.
        loss_options: Options of the loss, such as {dispersion: true} or {half_life: 14}.
        parameters: Values for frozen parameters, such as {theta: 0.5}.
        frozen: Parameters to hold at their values.
        bounds: Ranges for parameters, such as {kappa: [0, 1]}.
        shared: Parameters with one value for all series; kernel stands for all of the kernel's, and drift adds a
            common path to each series' own.
        pooled: Parameters with a value for each series, drawn towards a common one by a learnt amount.
        priors: Distributions for parameters, such as {kappa: {beta: [2, 2]}}.
        stream_options: For streams: shape_by (source, target or pair), zero (a list of [source, target]), sparsity,
            and per_stream, such as {per_stream: {shares: {background: constant}}}.
    """

    kernel: str = "exponential"
    process: str = "auto"
    method: str = "auto"
    method_options: dict[str, Any] = field(default_factory=dict)
    background: str = "auto"
    season: int | None = None
    mid_stream: bool = False
    drift: Literal["none", "branching", "background", "both"] = "none"
    harmonics: list[float] = field(default_factory=list)
    modulation_options: dict[str, Any] = field(default_factory=dict)
    generation_time: dict[str, Any] = field(default_factory=dict)
    import_ratio: bool = False
    reporting: list[str] = field(default_factory=list)
    reporting_options: dict[str, Any] = field(default_factory=dict)
    rivals: Literal["auto", "on", "off"] = "auto"
    loss: str = "auto"
    loss_options: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    frozen: list[str] = field(default_factory=list)
    bounds: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    shared: list[str] = field(default_factory=list)
    pooled: list[str] = field(default_factory=list)
    priors: dict[str, Any] = field(default_factory=dict)
    fading: bool = False
    mark_kind: Literal["size", "magnitude"] | None = None
    stream_options: dict[str, Any] = field(default_factory=dict)
    blend: Literal["auto", "on", "off"] = "auto"


@dataclass(frozen=True)
class RegionOptions:
    """Series that are regions, and excite each other.

    Attributes:
        neighbours: An edge list from,to[,weight] over the series' ids.
        neighbour_options: reach, the most borders crossed (3); lags, the longest delay (14); and both_ways (false).
    """

    neighbours: str | None = None
    neighbour_options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class FitOptions:
    """How to fit and forecast.

    Attributes:
        train: Fit only the first so many intervals of each series.
        horizon: Forecast so many intervals after them, and score those that were observed.
        horizon_step: For event times, the length of each of the horizon's intervals, in the data's unit of time.
        forecast: The forecast rule: paths, model, robust or paper. auto is model if a loss is named.
        paths: How many sample paths the rule paths draws; by default 2,000, and down to 200 for many series.
        future_drivers: Drivers in the horizon: known from the data, or unknown and held at their recent_mean or zero.
        what_if: Events to add to a driver in intervals of the horizon, such as {shares: {95: 100}}.
        joint: Fit one set of parameters to all the series together.
        starts: Starting points for each series.
        seed: The same seed gives the same run.
        max_iterations: The most steps from one start.
        tolerance: Stop when a step could lower the loss by less than this fraction.
        batch_size: The most series fitted at once; a checkpoint follows each batch.
        trainer: Arguments of Lightning's Trainer, such as {accelerator: cpu}.
    """

    train: int | None = None
    horizon: int = 0
    forecast: Literal["auto", "model", "robust", "paper", "paths"] = "auto"
    future_drivers: Literal["known", "recent_mean", "zero"] = "known"
    what_if: dict[str, Any] = field(default_factory=dict)
    joint: bool = False
    starts: int = 10
    seed: int = 0
    max_iterations: int = 200
    tolerance: float = 1e-9
    batch_size: int = 8192
    trainer: dict[str, Any] = field(default_factory=dict)
    horizon_step: float = 1.0
    paths: int | None = None


@dataclass(frozen=True)
class QuantileOptions:
    """What to tell of each forecast's distribution.

    Attributes:
        levels: Quantiles besides q05 to q95, such as 0.025 0.975; or hub, for the forecast hubs' 23 and hub.csv.
        hub_target: The target in hub.csv, such as "wk inc flu hosp"; by default the name of the counts.
        threshold: Give the chance that a count is above this, at each step and at any.
    """

    levels: list[float | Literal["hub"]] = field(default_factory=list)
    hub_target: str | None = None
    threshold: float | None = None


@dataclass(frozen=True)
class OutputOptions:
    """Where results go.

    Attributes:
        out: The run folder.
        overwrite: Replace an earlier run in that folder, once this one has finished.
        resume: Go on with an interrupted run in that folder.
    """

    out: str | None = None
    overwrite: bool = False
    resume: bool = False


@dataclass(frozen=True)
class ForecastOptions:
    """What to forecast.

    Attributes:
        train: Forecast from the first so many intervals of each series; by default all of DATA, or as in the fit.
        horizon: Forecast so many intervals; by default as many as the saved run did.
        horizon_step: For event times, the length of each of those intervals; by default the saved run's.
        forecast: The forecast rule; by default the saved run's.
        paths: How many sample paths the rule paths draws; by default as the saved run did.
        future_drivers: Drivers in the horizon: known from the data, or unknown and held at their recent_mean or zero.
        what_if: Events to add to a driver in intervals of the horizon, such as {shares: {95: 100}}.
    """

    train: int | None = None
    horizon: int | None = None
    forecast: Literal["model", "robust", "paper", "paths"] | None = None
    future_drivers: Literal["known", "recent_mean", "zero"] = "known"
    what_if: dict[str, Any] = field(default_factory=dict)
    horizon_step: float | None = None
    paths: int | None = None


@dataclass(frozen=True)
class BacktestOptions:
    """What to score.

    Attributes:
        horizon: Forecast so many intervals from each origin.
        train: The first origin, in intervals; others follow to the end of the data. By default the last three.
        step: The intervals from one origin to the next; by default the horizon.
        origins: A list of origins, instead of train and step.
        baselines: Any of last_week, scaled_median, seasonal_naive, hip and flat; by default the first four.
        forecast: The forecast rule, as for mbpp fit.
        paths: How many sample paths the rule paths draws, as for mbpp fit.
        future_drivers: Drivers in the horizon: known from the data, or unknown and held at their recent_mean or zero.
        joint: Fit one set of parameters to all the series together.
        starts: Starting points for each series.
        seed: The same seed gives the same run.
        max_iterations: The most steps from one start.
        tolerance: Stop when a step could lower the loss by less than this fraction.
    """

    horizon: int = 0
    train: int | None = None
    step: int | None = None
    origins: list[int] = field(default_factory=list)
    baselines: list[str] = field(default_factory=list)
    forecast: Literal["auto", "model", "robust", "paper", "paths"] = "auto"
    future_drivers: Literal["known", "recent_mean", "zero"] = "known"
    joint: bool = False
    starts: int = 10
    seed: int = 0
    paths: int | None = None
    max_iterations: int = 200
    tolerance: float = 1e-9
