"""A column of times, as ticks: numbers as they stand, and dates as microseconds since 1970."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as compute

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.timeline import find_zone
from torch_mbpp.io.tables.dates import read_dates, readings
from torch_mbpp.io.tables.numbers import is_missing, is_number, read_numbers
from torch_mbpp.io.tables.table import Table, fold, holds, normalised

SECOND = 1e6
DAY = 86_400 * SECOND
_SERIAL_OF_1970 = 25_569
_DATE_AND_TIME = (
    r"(?i)^(?P<date>.*?)(?:(?:T|,?\s+(?:at\s+)?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?P<year>\s\d{4})?)?$"
)


@dataclass(frozen=True)
class Times:
    """``wall`` is what the clock on the wall showed. ``utc`` is known with a zone, and NaN where it is in doubt."""

    wall: np.ndarray
    dates: bool
    utc: np.ndarray | None = None
    zone: str | None = None

    def take(self, rows: np.ndarray) -> "Times":
        return replace(self, wall=self.wall[rows], utc=None if self.utc is None else self.utc[rows])


def as_dates(ticks: np.ndarray) -> np.ndarray:
    return np.rint(ticks).astype(np.int64).astype("datetime64[us]")


def as_ticks(dates: np.ndarray) -> np.ndarray:
    return np.where(np.isnat(dates), np.nan, dates.astype("datetime64[us]").astype(np.int64))


def looks_like_date(text: str) -> bool:
    return bool(readings(_split(pd.Series([text.strip()], dtype="string[pyarrow]"))["date"].iloc[0]))


def read_times(table: Table, columns: list[int], options: TableOptions) -> Times:
    """One column of numbers or dates, or a column of dates and one of times of day."""
    column = columns[0]
    if len(columns) == 2:
        table, column = _joined(table, columns), 0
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
        return Times(as_ticks(index.tz_localize(None).to_numpy()), True, times.utc, zone)
    index = pd.DatetimeIndex(as_dates(times.wall)).tz_localize(find_zone(zone), ambiguous="NaT", nonexistent="NaT")
    return Times(times.wall, True, as_ticks(index.tz_convert(None).to_numpy()), zone)


def _joined(table: Table, columns: list[int]) -> Table:
    (day_codes, days), (clock_codes, clocks) = (table.distinct(column) for column in columns)
    clocks = clocks.str.strip().str.removeprefix("0 days ")
    problem = "is not a time of day such as 17:30, which the second column of --time must be."
    table.refuse(~holds(clocks, r"\d\d?:\d\d.*")[clock_codes], columns[1], problem)
    days = days.str.strip().str.replace(r"[T ]00:00(:00)?$", "", regex=True)
    joined = days.take(day_codes).reset_index(drop=True) + " " + clocks.take(clock_codes).reset_index(drop=True)
    return replace(table, names=[" ".join(table.names[column] for column in columns)], columns=[joined], headers=None)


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
    values = read_numbers(table, column, options, counts=False)
    low, high = values.min(), values.max()
    if options.unit is None and fold(table.names[column]) in ("date", "ds") and low > 10_000 and high < 80_000:
        table.notes.append("dates as a spreadsheet's serial numbers")
        return Times(np.rint((values - _SERIAL_OF_1970) * DAY / SECOND) * SECOND, True)
    if options.unit is None and low >= 190001 and not (values % 1).any():
        if low > 1900_00_00 and high < 2100_00_00:
            codes, distinct = pd.factorize(values.astype(np.int64))
            texts = [str(value) for value in distinct]
            # One mistyped day must not turn the dates into numbers.
            if sum(bool(readings(text)) for text in texts) > 0.8 * len(texts):
                return Times(as_ticks(read_dates(table, column, codes, texts, "ymd"))[codes], True)
        if high < 2100_00 and low // 100 < high // 100 and ((values - 1) % 100 < 53).all():
            problem = "looks like a year with a month or week. Write it like 2024-01 or 2024-W01"
            table.fail(0, column, f"{problem}; or, if it is a plain number, name its --unit.")
    return Times(values, False)


def _from_text(table: Table, column: int, options: TableOptions) -> Times:
    codes, texts = table.distinct(column)
    texts = normalised(texts)
    problem = "is missing, but every row needs a time. Fill it in or delete the row."
    table.refuse(is_missing(texts)[codes], column, problem)
    if is_number(texts.head(1000)).mean() > 0.5:
        return _from_numbers(table, column, options)
    try:
        return Times(as_ticks(np.asarray(pa.array(texts).cast(pa.timestamp("us"))))[codes], True)
    except pa.ArrowInvalid:
        parts = _split(texts)

    def number(name: str) -> np.ndarray:
        return parts[name].replace("", "0").str.replace(",", ".").astype("float64[pyarrow]").to_numpy(dtype=np.float64)

    day_codes, days = pd.factorize(parts["date"])
    wall = as_ticks(read_dates(table, column, day_codes[codes], list(days), options.date_order))[day_codes]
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
    return Times(wall, True, wall - offsets, _fixed_zone(offsets)).take(codes)


def _split(texts: pd.Series) -> dict[str, pd.Series]:
    flat = texts.str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
    groups = compute.extract_regex(pa.array(flat), _DATE_AND_TIME)
    parts = {
        field.name: pd.Series(pd.arrays.ArrowStringArray(compute.struct_field(groups, field.name)))
        for field in groups.type
    }
    # Twitter and Unix's date put the year last.
    parts["date"] = parts["date"] + parts["year"]
    return parts
