"""A column of times, as ticks: numbers as they stand, and dates as microseconds since 1970."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.timeline import find_zone
from torch_mbpp.io.tables.dates import read_dates, readings
from torch_mbpp.io.tables.numbers import is_missing, is_number, read_numbers
from torch_mbpp.io.tables.parts import joined
from torch_mbpp.io.tables.periods import is_label, read_periods
from torch_mbpp.io.tables.spellings import first_days, split, zone_offsets
from torch_mbpp.io.tables.table import Table, fold, holds, normalised

SECOND = 1e6
DAY = 86_400 * SECOND
#: A spreadsheet's serial number of 1 January 1970.
_SERIALS = {"excel": 25_569, "excel1904": 24_107}
#: The ticks in each unit that time since 1970 is counted in.
_EPOCH_UNITS = {"second": SECOND, "millisecond": 1e3, "microsecond": 1.0, "nanosecond": 1e-3}
_SHORT_UNITS = {"w": "week", "d": "day", "h": "hour", "hr": "hour", "min": "minute", "s": "second", "sec": "second"}
_SHORT_UNITS |= {"ms": "millisecond", "us": "microsecond", "µs": "microsecond", "ns": "nanosecond", "daily": "day"}
_SHORT_UNITS |= {f"{name}ly": name for name in ("hour", "week", "month", "quarter", "year")}
_COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?"


@dataclass(frozen=True)
class Times:
    """``wall`` is what the clock on the wall showed. ``utc`` is known with a zone, and NaN where it is in doubt.

    ``settled`` holds the options that the column's values have settled, by which flags and side files are read too.
    """

    wall: np.ndarray
    dates: bool
    utc: np.ndarray | None = None
    zone: str | None = None
    settled: dict[str, str] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Times":
        return replace(self, wall=self.wall[rows], utc=None if self.utc is None else self.utc[rows])


def as_dates(ticks: np.ndarray) -> np.ndarray:
    return np.rint(ticks).astype(np.int64).astype("datetime64[us]")


def as_ticks(dates: np.ndarray) -> np.ndarray:
    return np.where(np.isnat(dates), np.nan, dates.astype("datetime64[us]").astype(np.int64))


def unit_word(text: str) -> str:
    """A unit's full name in the singular, or the text itself if it is no unit of time."""
    word = text.strip().lower()
    word = _SHORT_UNITS.get(word) or _SHORT_UNITS.get(word.removesuffix("s")) or word.removesuffix("s")
    return word if word in _SHORT_UNITS.values() else text.strip()


def looks_like_date(text: str) -> bool:
    return bool(readings(split(pd.Series([text.strip()], dtype="string[pyarrow]"))["date"].iloc[0]))


def looks_like_period(text: str) -> bool:
    """Whether a text is a date, a range of dates, or the label of a week or month."""
    return is_label(text.strip()) or bool(first_days(text.strip())) or looks_like_date(text)


def read_times(table: Table, columns: list[int], options: TableOptions) -> Times:
    """One column of numbers or dates, or several that hold the parts of a date."""
    column = columns[0]
    if len(columns) > 1:
        table, column = joined(table, columns, options), 0
    cells = table.columns[column]
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    table.refuse(
        cells.isna().to_numpy(), column, "is missing, but every row needs a time. Fill it in or delete the row."
    )
    if cells.dtype.kind == "M":
        times = _from_index(pd.DatetimeIndex(cells))
    elif cells.dtype.kind in "iuf":
        times = _from_numbers(table, column, options)
    else:
        times = _from_text(table, column, options)
    return in_zone(times, options.timezone) if times.dates and options.timezone else times


def in_zone(times: Times, zone: str) -> Times:
    if times.utc is not None:
        index = pd.DatetimeIndex(as_dates(times.utc)).tz_localize("UTC").tz_convert(find_zone(zone))
        return replace(times, wall=as_ticks(index.tz_localize(None).to_numpy()), zone=zone)
    index = pd.DatetimeIndex(as_dates(times.wall))
    if (times.wall % DAY).any():
        index = index.tz_localize(find_zone(zone), ambiguous="NaT", nonexistent="NaT")
    else:
        # A date means the first moment of its day, also where the clocks skip or repeat midnight.
        index = index.tz_localize(find_zone(zone), ambiguous=np.ones(len(index), bool), nonexistent="shift_forward")
    return replace(times, utc=as_ticks(index.tz_convert(None).to_numpy()), zone=zone)


def _from_index(index: pd.DatetimeIndex) -> Times:
    wall = as_ticks(index.tz_localize(None).to_numpy())
    if index.tz is None:
        return Times(wall, True)
    utc = as_ticks(index.tz_convert(None).to_numpy())
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    return Times(wall, True, utc, name or _fixed_zone(wall - utc))


def _fixed_zone(offsets: np.ndarray) -> str | None:
    if np.ptp(offsets):
        return None
    hours, minutes = divmod(round(abs(offsets[0]) / (60 * SECOND)), 60)
    return f"{'-' if offsets[0] < 0 else '+'}{hours:02}:{minutes:02}" if offsets[0] else "UTC"


def _from_numbers(table: Table, column: int, options: TableOptions) -> Times:
    """The first rule that takes the numbers for dates holds."""
    values = read_numbers(table, column, options, counts=False)
    for rule in () if options.date_numbers == "plain" else (_compact, _labels, _day_numbers, _epoch):
        if (times := rule(table, column, values, options)) is not None:
            return times
    return Times(values, False)


def _compact(table: Table, column: int, values: np.ndarray, options: TableOptions) -> Times | None:
    """20240131, perhaps with the hour, minute and second."""
    if np.median(values[:1000]) < 1900_00_00 or values.max() > 1e15 or (values % 1).any():
        return None
    if values.max() < 1e8 and unit_word(options.unit or "day") not in ("day", "week"):
        return None
    if values.min() > 1e9 and values.max() < 1e10 and options.date_numbers == "unix":
        return None
    codes, distinct = pd.factorize(values.astype(np.int64))
    texts = pd.Series(distinct).astype(str).astype("string[pyarrow]")
    # One mistyped day must not turn the dates into numbers.
    return _from_spelt(table, column, codes, texts, options) if holds(texts, _COMPACT).mean() > 0.8 else None


def _labels(table: Table, column: int, values: np.ndarray, options: TableOptions) -> Times | None:
    """202240 and 2022.40."""
    if values.min() < 1600 or values.max() > 2100_00:
        return None
    codes, texts = table.distinct(column)
    found = read_periods(table, column, codes, normalised(texts).str.replace(",", "."), options)
    return found and Times(as_ticks(found[0])[codes], True, settled=found[1])


def _day_numbers(table: Table, column: int, values: np.ndarray, options: TableOptions) -> Times | None:
    """Days since a spreadsheet's day 0, or since 1970 as in R."""
    kind, name = options.date_numbers, table.names[column]
    if kind is None and options.unit is None and fold(name) in ("date", "ds") and values.min() > 10_000:
        kind = "excel1904" if table.serial_origin >= np.datetime64("1904") else "excel"
        if values.max() < _SERIALS["excel"]:
            kind = kind if table.separator == "" else "unix"
            table.warn(
                f"{name!r} may count days since 1970, as R does, or be a spreadsheet's serial dates before 1970. "
                f"It is read as with --date-numbers {kind}; give unix or excel to settle it."
            )
    recent = 36_526 <= values.min() <= values.max() < 51_136  # The years 2000 to 2039.
    if recent and kind is None and options.unit is None and re.search("date|time", fold(name)):
        table.warn(
            f"{name!r} is read as plain numbers, but may hold a spreadsheet's serial dates. "
            "Give --date-numbers excel, excel1904 or plain to settle it."
        )
    if kind not in ("unix", *_SERIALS) or np.abs(values).max() >= 80_000:
        return None
    table.notes.append("dates as days since 1970" if kind == "unix" else "dates as a spreadsheet's serial numbers")
    ticks = np.rint((values - _SERIALS.get(kind, 0)) * DAY / SECOND) * SECOND
    return Times(ticks, True, settled={"date_numbers": kind})


def _epoch(table: Table, column: int, values: np.ndarray, options: TableOptions) -> Times | None:
    """Seconds since 1970, or their fractions. Unless told, only those that fall in 1990 to 2039 are taken for such."""
    told, given = options.date_numbers == "unix", unit_word(options.unit or "day")
    low, high = (-4e9, 1e10) if told else (6.3e8, 2.2e9)
    fits = [
        u
        for u, size in _EPOCH_UNITS.items()
        if low < values.min() * size / SECOND <= values.max() * size / SECOND < high
    ]
    if not fits or not (told or given in (fits[0], "minute", "hour", "day", "week")):
        return None
    # Flags in bare numbers show that the times are meant as numbers; so does a name such as "t", without a unit.
    flags = (options.origin, options.end, options.interval, options.immigrant_interval)
    numeric = any(re.fullmatch(r"[\d.e+]+", flag or "") for flag in flags)
    if not told and (numeric or (options.unit is None and fold(table.names[column]) in ("t", "time"))):
        table.notes.append(f"times as plain numbers (--date-numbers unix reads them as {fits[0]}s since 1970)")
        return None
    table.notes.append(f"dates as {fits[0]}s since 1970")
    ticks = np.rint(values * _EPOCH_UNITS[fits[0]])
    # The model keeps the unit that the file counts in, down to a tick.
    unit = options.unit or fits[0]
    unit = "microsecond" if unit_word(unit) == "nanosecond" else unit
    return Times(ticks, True, ticks, "UTC", {"date_numbers": "unix", "unit": unit})


def _from_text(table: Table, column: int, options: TableOptions) -> Times:
    codes, texts = table.distinct(column)
    texts = normalised(texts)
    problem = "is missing, but every row needs a time. Fill it in or delete the row."
    table.refuse(is_missing(texts)[codes], column, problem)
    if is_number(texts.head(1000)).mean() > 0.5:
        return _from_numbers(table, column, options)
    if found := read_periods(table, column, codes, texts, options):
        return Times(as_ticks(found[0])[codes], True, settled=found[1])
    try:
        return Times(as_ticks(np.asarray(pa.array(texts).cast(pa.timestamp("us"))))[codes], True)
    except pa.ArrowInvalid:
        return _from_spelt(table, column, codes, texts, options)


def _from_spelt(table: Table, column: int, codes: np.ndarray, texts: pd.Series, options: TableOptions) -> Times:
    parts = split(texts)

    def number(name: str) -> np.ndarray:
        return parts[name].replace("", "0").str.replace(",", ".").astype("float64[pyarrow]").to_numpy(dtype=np.float64)

    day_codes, days = pd.factorize(parts["date"])
    found = [first_days(day) for day in days]
    wall = as_ticks(read_dates(table, column, day_codes[codes], list(days), found, options.date_order))[day_codes]
    hour, minute, second = number("hour"), number("minute"), number("second")
    halved = holds(parts["half"], ".+")
    seconds = 3600 * np.where(halved, hour % 12 + 12 * holds(parts["half"], "[pP].*"), hour) + 60 * minute + second
    wrong = (seconds > 86_400) | (minute > 59) | (second >= 61) | (halved & (hour > 12))
    table.refuse(wrong[codes], column, "has no valid time of day. Correct it.")
    wall += np.rint(seconds * SECOND)
    zoned = holds(parts["zone"], ".+")
    if not zoned.any():
        return Times(wall[codes], True)
    table.refuse(~zoned[codes], column, "names no time zone, though other rows do. Add it.")
    offsets = np.where(holds(parts["sign"], "-"), -1, 1) * (60 * number("hours") + number("minutes")) * 60 * SECOND
    if (lettered := holds(parts["letters"], ".+")).any():
        letters = parts["letters"].str.upper()
        known = zone_offsets(set(letters), options.timezone, as_dates(wall[:1])[0].item().year)
        hours = letters.map(known).to_numpy(dtype=np.float64, na_value=np.nan)
        problem = "names a zone in letters that are unknown or have several meanings. Give --timezone, as Asia/Kolkata."
        table.refuse((lettered & np.isnan(hours))[codes], column, problem)
        offsets = np.where(lettered, hours * 3600 * SECOND, offsets)
    return Times(wall, True, wall - offsets, _fixed_zone(offsets)).take(codes)
