"""Sizes that no run could finish are refused at once."""

from torch_mbpp.config.settings import Settings
from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError

_LARGEST = {"season": 10_000, "starts": 10_000, "series": 10_000_000}
_MOST_DEMO_SERIES = 100_000
_MOST_FORECASTS = 100_000_000


def check_limits(settings: Settings) -> None:
    largest = _LARGEST | ({"series": _MOST_DEMO_SERIES} if settings.command == "demo" else {})
    check_window(None, max(settings.given.get("horizon") or 0, 0))
    for key, value in settings.given.items():
        # Whatever has no limit of its own must still fit the integers of NumPy and torch.
        if isinstance(value, int) and value > (limit := largest.get(key, 2**64 - 1 if key == "seed" else 2**63 - 1)):
            raise InputError(f"--{key.replace('_', '-')} is {value:,}, but the limit is {limit:,}. Lower it.")


def check_forecast_size(series: int, horizon: int) -> None:
    if series * horizon > _MOST_FORECASTS:
        raise InputError(
            f"{series:,} series with a horizon of {horizon:,} make {series * horizon:,} forecasts, but the limit is "
            f"{_MOST_FORECASTS:,}. Lower --horizon, or split the data."
        )
