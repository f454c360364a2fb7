"""The one scale on which a table's times, its side files and its flags are compared."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.table import Table, cell_table
from torch_mbpp.io.tables.times import DAY, SECOND, Times, as_dates, in_zone, read_times, unit_word

_UNITS = {
    "week": 7 * DAY,
    "day": DAY,
    "hour": 3600 * SECOND,
    "minute": 60 * SECOND,
    "second": SECOND,
    "millisecond": SECOND / 1000,
    "microsecond": 1.0,
}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}


@dataclass(frozen=True)
class Span:
    """A length of time: so many ticks, or so many calendar months."""

    ticks: float = 0.0
    months: int = 0


def read_span(text: str, flag: str, dates: bool, unit: str | None = None) -> Span:
    """A length such as ``5``, ``3 days`` or ``month``. ``unit`` is what times that are numbers count."""
    found = re.fullmatch(r"\s*(\d*\.?\d+(?:e[+-]?\d+)?)?\s*([a-zA-Zµ]*)\s*", text)
    size, word = (float(found[1] or 1), unit_word(found[2])) if found and text.strip() else (0.0, "")
    own = unit_word(unit or "")
    if 0 < size < np.inf:
        if not dates and word in ("", own):
            return Span(size)
        if dates and (word or own) in _UNITS and size * _UNITS[word or own] >= 1:
            return Span(round(size * _UNITS[word or own]))
        if dates and word in _MONTHS and size.is_integer():
            return Span(months=int(size) * _MONTHS[word])
        if word in _UNITS and own in _UNITS:
            return Span(size * _UNITS[word] / _UNITS[own])
    expected = "a length such as '1 day', '6 hours' or 'month'" if dates else "a positive number, as the times are"
    hint = "" if dates else " To write it like '1 hour', say with --unit what the times count."
    raise InputError(f"{flag} must be {expected}, not {text!r}.{hint}")


@dataclass(frozen=True)
class Clock:
    """Whether ticks are dates, their zone, and whether they follow its wall clock or UTC."""

    dates: bool
    zone: str | None = None
    wall: bool = True
    settled: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, times: Times, whole_days: bool) -> "Clock":
        """Days are counted on the wall clock, so that summer time does not make them unequal."""
        if times.utc is None or whole_days:
            return cls(times.dates, times.zone, settled=times.settled)
        return cls(True, times.zone or "UTC", wall=False, settled=times.settled)

    def alike(self, options: TableOptions) -> TableOptions:
        """The options with which a flag or a side file is read as the table's own times were."""
        return replace(options, **self.settled) if self.dates else replace(options, date_numbers="plain")

    def ticks(self, times: Times, table: Table, column: int) -> np.ndarray:
        if times.dates != self.dates:
            kinds = ("a date", "numbers") if times.dates else ("a number", "dates")
            table.fail(0, column, f"is {kinds[0]}, but the data's times are {kinds[1]}. Write both the same way.")
        if self.zone is not None and times.zone != self.zone:
            times = in_zone(times, self.zone)
        elif self.zone is None and times.zone is not None:
            table.fail(0, column, "has a time zone, but the data's times have none. Give theirs with --timezone.")
        if self.wall or times.utc is None:
            return times.wall
        problem = f"occurs twice or never in {self.zone}, as the clocks change. Add its offset, as in 02:30+01:00."
        table.refuse(np.isnan(times.utc), column, problem)
        return times.utc

    def bound(self, table: Table, series: np.ndarray, options: TableOptions, which: str) -> np.ndarray | None:
        """Each series' ``origin`` or ``end``, from a value or a column. An end given as a day includes that day."""
        text, flag = getattr(options, which), f"--{which}"
        if text is None:
            return None
        own = bool(table.matches(text)) and not text[:1].isdigit()
        source, column = (table, table.find(text, flag)) if own else (cell_table(flag, flag, text), 0)
        try:
            times = read_times(source, [column], self.alike(options if own else replace(options, decimal=None)))
            # Nine digits or more tell the hour, as a colon does.
            timed = re.search(r":|\d{9}", text) or (own and times.settled.get("unit"))
            if which == "end" and times.dates and not timed and not (times.wall % DAY).any():
                times = _next_midnight(times)
            ticks = self.ticks(times, source, column)
        except InputError:
            if own:
                raise
            kind = f"a date like 2024-01-31{'' if self.zone else ', without a zone'}" if self.dates else "a number"
            raise InputError(f"{flag} must be {kind}, or a column of {table.name}, not {text!r}.") from None
        bounds = np.empty(series.max() + 1)
        bounds[series] = ticks
        if own:
            table.refuse(bounds[series] != ticks, column, f"varies within its series, but {flag} needs one value.")
        return bounds

    def scale(self, options: TableOptions, step: float = DAY) -> float:
        """The ticks in one unit of model time: ``step`` for dates, unless a unit is given."""
        if not self.dates:
            return 1.0
        name = self.alike(options).unit
        unit = Span(step) if name is None else read_span(name, "--unit", True)
        if unit.months:
            raise InputError(f"--unit must have a fixed length, such as day or week, not {options.unit!r}.")
        return unit.ticks

    def timeline(
        self,
        origins: np.ndarray,
        scale: float,
        options: TableOptions,
        stamp: Literal["start", "end"] = "end",
        months: int = 0,
        last_day: bool = False,
    ) -> Timeline:
        if not self.dates:
            return Timeline(origins, 1.0, unit_word(options.unit or "time unit"), stamp)
        size, _, word = self.length(Span(scale)).partition(" ")
        name = word if size == "1" else f"{size}-{word.removesuffix('s')} period"
        unit = np.timedelta64(int(scale), "us")
        return Timeline(as_dates(origins), unit, name, stamp, months, last_day, self.zone, self.wall)

    def length(self, span: Span) -> str:
        if not self.dates:
            return f"{span.ticks:.10g}"
        size, units = (span.months, _MONTHS) if span.months else (round(span.ticks), _UNITS)
        name = next(name for name in units if size % units[name] == 0)
        return f"{size / units[name]:.0f} {name}{'s' * (size != units[name])}"

    def show(self, ticks: np.ndarray) -> str:
        """A time, or the range of those that the series have."""
        ends = np.unique([ticks.min(), ticks.max()])
        if self.dates:
            zone = "" if self.zone is None else f" {self.zone if self.wall else 'UTC'}"
            texts = [date.isoformat(" ").removesuffix(" 00:00:00") + zone for date in as_dates(ends).tolist()]
        else:
            texts = [f"{end:.12g}" for end in ends]
        return texts[0] if len(texts) == 1 else f"{texts[0]} to {texts[1]} by series"


def _next_midnight(times: Times) -> Times:
    """The start of the following day, which is 23 or 25 hours later when the clocks change."""
    if times.zone is not None:
        return in_zone(Times(times.wall + DAY, True), times.zone)
    return Times(times.wall + DAY, True, None if times.utc is None else times.utc + DAY)
