"""The commands as functions. Each keyword is a flag of the command, with underscores, and wins over ``config``."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from torch_mbpp.config.settings import gather
from torch_mbpp.workflows.launch import launch
from torch_mbpp.workflows.run import Run

if TYPE_CHECKING:
    from torch_mbpp.inference import Backtest, FitResult
    from torch_mbpp.io.saved_network import SavedNetwork
    from torch_mbpp.simulation import Realisation

File = str | os.PathLike[str]


def fit(data: Any = None, *, config: File | None = None, **options: Any) -> "Run[FitResult]":
    """Fit each series and forecast it, as ``mbpp fit`` does.

    Args:
        data: A file, a DataFrame or a :class:`~torch_mbpp.Panel`; by default the config's.
        config: A YAML file with a key for any of the options.
        options: The command's flags, with underscores: ``mbpp fit --help`` lists them. Files need ``out``.
    """
    return _call("fit", config, options, data)


def train(data: Any = None, *, config: File | None = None, **options: Any) -> "Run[SavedNetwork]":
    """Learn one network across many series, as ``mbpp train`` does.

    The arguments are as for :func:`fit`.
    """
    return _call("train", config, options, data)


def forecast(
    run: File | None = None, data: Any = None, *, config: File | None = None, **options: Any
) -> "Run[FitResult | SavedNetwork]":
    """Forecast from the folder ``run``, as ``mbpp forecast`` does.

    The other arguments are as for :func:`fit`. What is not given is as in the saved run, ``data`` included.
    """
    return _call("forecast", config, options | {"run": run}, data)


def backtest(data: Any = None, *, config: File | None = None, **options: Any) -> "Run[Backtest]":
    """Score forecasts from rolling origins, as ``mbpp backtest`` does.

    The arguments are as for :func:`fit`.
    """
    return _call("backtest", config, options, data)


def simulate(*, config: File | None = None, **options: Any) -> "Run[Realisation]":
    """Simulate event times or counts, as ``mbpp simulate`` does."""
    return _call("simulate", config, options)


def demo(*, config: File | None = None, **options: Any) -> "Run[FitResult]":
    """Simulate videos, then fit and forecast them, as ``mbpp demo`` does."""
    return _call("demo", config, options)


def download(dataset: str | None = None, *, config: File | None = None, **options: Any) -> Path:
    """Fetch a public data set into the cache, as ``mbpp download`` does. Returns the file."""
    return cast(Path, _call("download", config, options | {"dataset": dataset}).result)


def _call(command: str, config: File | None, options: dict[str, Any], data: Any = None) -> Run:
    is_file = isinstance(data, str | os.PathLike)
    settings = gather(command, config, options | {"data": data} if is_file else options)
    settings = settings if is_file or data is None else settings.updated(data=data)
    return launch(settings, config=Path(config) if config else None)
