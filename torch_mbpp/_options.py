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
        season: Make the background repeat, with a level for each of so many units of time, such as 7.
        mid_stream: The process was already running before the first count.
        loss: auto, icll, sse, conditional or whittle for counts, and ppll for event times.
        loss_options: Options of the loss, such as {dispersion: true}.
        parameters: Values for frozen parameters, such as {theta: 0.5}.
        frozen: Parameters to hold at their values.
        bounds: Ranges for parameters, such as {kappa: [0, 1]}.
    """

    kernel: str = "exponential"
    process: str = "auto"
    method: str = "auto"
    method_options: dict[str, Any] = field(default_factory=dict)
    background: str = "auto"
    season: int | None = None
    mid_stream: bool = False
    loss: str = "auto"
    loss_options: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    frozen: list[str] = field(default_factory=list)
    bounds: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)


@dataclass(frozen=True)
class FitOptions:
    """How to fit and forecast.

    Attributes:
        train: Fit only the first so many intervals of each series.
        horizon: Forecast so many intervals after them, and score those that were observed.
        forecast: The forecast rule: continue the fitted model, or the paper's.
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
    forecast: Literal["model", "paper"] = "model"
    joint: bool = False
    starts: int = 10
    seed: int = 0
    max_iterations: int = 200
    tolerance: float = 1e-9
    batch_size: int = 8192
    trainer: dict[str, Any] = field(default_factory=dict)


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
