"""How a model's times, which start at 0, map to a table's own stamps."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from typing import Literal, Self
from zoneinfo import ZoneInfo

import numpy as np


@dataclass(frozen=True)
class Timeline:
    """The stamp of model time ``t`` in a series is ``origins[series] + t * unit``.

    Attributes:
        origins: Numbers or ``datetime64``, one per series.
        unit: 1 for numbers, or a ``timedelta64``.
        unit_name: Such as ``"day"``.
        stamp: Whether a row's stamp is the start or the end of its interval.
        months: The length of an interval in calendar months, or 0 if intervals do not follow the calendar.
        last_day: A stamp that ends its interval is the last day within it, as in "week ending 5 January".
        zone: The time zone of the stamps, as a name or an offset such as ``"+09:00"``.
        wall_clock: Time runs on the zone's own clock, so that every day is equally long. Otherwise it runs on UTC.
    """

    origins: np.ndarray
    unit: float | np.timedelta64 = 1.0
    unit_name: str = "time unit"
    stamp: Literal["start", "end"] = "end"
    months: int = 0
    last_day: bool = False
    zone: str | None = None
    wall_clock: bool = True

    @cached_property
    def starts(self) -> np.ndarray:
        """Each series' time 0, in units after the earliest."""
        return ((self.origins - self.origins.min()) / self.unit).astype(np.float64)

    def stamps(self, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The stamp of each interval between ``edges`` ``(series, intervals + 1)``.

        They are numbers or ``datetime64``; with a zone, which NumPy cannot hold, they are aware ``datetime`` objects.
        """
        return self.moments(rows, edges[:, 1:] if self.stamp == "end" else edges[:, :-1])

    def moments(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The stamp of each of ``times`` ``(series, any)``."""
        if not isinstance(self.unit, np.timedelta64):
            return self.origins[rows, None] + times * self.unit
        dates = self._dates(rows, times) - np.timedelta64(int(self.last_day), "D")
        if self.zone is None:
            return dates
        zone = find_zone(self.zone)
        distinct, index = np.unique(dates, return_inverse=True)
        clock = zone if self.wall_clock else UTC
        # By way of UTC, a midnight that the clocks skip becomes the day's first moment.
        aware = [date and date.replace(tzinfo=clock).astimezone(UTC).astimezone(zone) for date in distinct.tolist()]
        return np.array(aware, dtype=object)[index].reshape(dates.shape)

    def months_after(self, rows: np.ndarray, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The model time ``steps`` calendar intervals after ``times``, both ``(series, 1 or more)``."""
        later = add_months(self._dates(rows, times), steps.astype(np.int64) * self.months)
        return (later - self.origins[rows, None]) / self.unit

    def take(self, rows: np.ndarray) -> Self:
        """The timeline of some of the series, by position."""
        return replace(self, origins=self.origins[rows])

    def _dates(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        microseconds = np.rint(times * (np.asarray(self.unit) / np.timedelta64(1, "us")))
        return self.origins[rows, None] + microseconds.astype("timedelta64[us]")


def add_months(dates: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The same day and time, so many months later. The day must be one that every month has."""
    month = dates.astype("datetime64[M]")
    return (month + months.astype("timedelta64[M]")) + (dates - month)


def find_zone(name: str) -> tzinfo:
    """The zone with a name such as ``Europe/Berlin``, or an offset such as ``+09:00``."""
    if name.startswith(("+", "-")):
        return datetime.strptime(name, "%z").tzinfo or UTC
    return UTC if name.upper() == "UTC" else ZoneInfo(name)
