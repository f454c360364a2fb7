"""What each command, and the workflow of the same name, takes. Only the standard library is imported."""

from dataclasses import dataclass, field
from typing import Any, get_type_hints

from torch_mbpp.config.network_options import SavedEncoderOptions, TrainOptions
from torch_mbpp.config.options import (
    BacktestOptions,
    FitOptions,
    ForecastOptions,
    ModelOptions,
    OutputOptions,
    QuantileOptions,
    RegionOptions,
)
from torch_mbpp.config.table_options import TableOptions


@dataclass(frozen=True)
class Command:
    """``positionals`` maps each name to its help; ``optional`` are those that may be left out.

    ``usual`` are the options that most people need, which the help puts first.
    """

    summary: str
    groups: tuple[type, ...]
    positionals: dict[str, str] = field(default_factory=dict)
    optional: tuple[str, ...] = ()
    usual: tuple[str, ...] = ()

    @property
    def types(self) -> dict[str, Any]:
        """Of every option, by its key."""
        return {name: hint for group in self.groups for name, hint in get_type_hints(group).items()}

    @property
    def defaults(self) -> dict[str, Any]:
        return dict.fromkeys(self.positionals) | {k: v for group in self.groups for k, v in vars(group()).items()}


@dataclass(frozen=True)
class DemoOptions:
    """What to simulate.

    Attributes:
        series: The number of simulated videos.
        seed: The same seed gives the same data and fit.
    """

    series: int = 300
    seed: int = 0


@dataclass(frozen=True)
class SimulateOptions:
    """What to simulate.

    Attributes:
        process: hawkes, or mbpp for the Poisson process with the same mean.
        kernel: As for mbpp fit.
        background: constant (nu), augmented (gamma, nu), sinusoid or dassios.
        parameters: Values other than the defaults, such as {kappa: 0.6, theta: 0.8, nu: 2}.
        end: The length of each sequence.
        series: The number of sequences.
        interval: Also count the events into intervals of this length.
        seed: The same seed gives the same events.
        max_events: Stop with an error beyond this many events in all.
    """

    process: str = "hawkes"
    kernel: str = "exponential"
    background: str = "constant"
    parameters: dict[str, float] = field(default_factory=dict)
    end: float = 100.0
    series: int = 1
    interval: float | None = None
    seed: int = 0
    max_events: int = 10_000_000


@dataclass(frozen=True)
class DownloadOptions:
    """Where from.

    Attributes:
        url: A mirror that serves the same bytes.
    """

    url: str | None = None


_DATA = {"data": "A table, an ACTIVE file, or 'active' for the downloaded one."}
_COLUMNS = ("count", "time", "id", "exogenous")

COMMANDS = {
    "demo": Command("Simulate videos, then fit and forecast them. Needs no network.", (OutputOptions, DemoOptions)),
    "fit": Command(
        "Fit each series of a file, and forecast it.",
        (OutputOptions, ModelOptions, RegionOptions, FitOptions, QuantileOptions, TableOptions),
        _DATA,
        usual=("out", *_COLUMNS, "horizon", "train", "drift", "kernel", "config"),
    ),
    "train": Command(
        "Learn one network across many series.",
        (OutputOptions, TrainOptions, QuantileOptions, TableOptions),
        _DATA,
        usual=("out", *_COLUMNS, "horizon", "train", "config"),
    ),
    "forecast": Command(
        "Forecast from a saved run, without fitting again.",
        (OutputOptions, ForecastOptions, QuantileOptions, SavedEncoderOptions, TableOptions),
        {"run": "The folder of a finished run.", "data": "Each series from its start; by default the run's own data."},
        ("data",),
        usual=("out", "horizon", "future_drivers", "what_if", "levels"),
    ),
    "backtest": Command(
        "Score forecasts from rolling origins, beside the baselines.",
        (OutputOptions, ModelOptions, RegionOptions, BacktestOptions, QuantileOptions, TableOptions),
        _DATA,
        usual=("out", *_COLUMNS, "horizon", "origins", "config"),
    ),
    "simulate": Command("Write simulated event times, or counts.", (OutputOptions, SimulateOptions)),
    "download": Command("Fetch a public data set into your cache.", (DownloadOptions,), {"dataset": "Only 'active'."}),
}
