"""How to read a table. Only the standard library is imported, so that the command line starts quickly."""

from dataclasses import dataclass, field
from typing import Literal

#: The options that name further files.
SIDE_FILES = ("immigrant_times", "immigrant_counts", "exogenous_times", "stream_times", "stream_counts")


@dataclass(frozen=True)
class TableOptions:
    """How to read a table. Each attribute is a keyword of ``read_table``, a flag and a key of the config file.

    Attributes:
        id: The columns that name a series; by default unique_id, id or series, if there is one.
        time: The column of dates or numbers, or its parts: date and hour; year and week; year, month and day.
        count: The column of counts; by default y, count, or the only column of numbers left.
        exogenous: Columns of drivers, each of which gets a fitted weight.
        covariates: Columns of any sign, each of which multiplies the model by exp(a fitted weight times its value).
        population: The column of each series' population, which sets its size and is used up.
        marks: For events, the column of each one's size or magnitude, which scales its offspring.
        as_of: The column that says when a row was published, if rows are versions of a count.
        immigrants: The column that counts outside events such as imported cases; for events, a true/false column.
        immigrant_times: A file with the times of the outside events, and the id columns if they differ by series.
        immigrant_counts: For events, a file that counts the outside events per interval.
        immigrant_interval: For events, count the immigrants into intervals of this length, such as 5 or "1 day".
        exogenous_times: A file with the times of a driver's events, and the id columns if they differ by series.
        missing_drivers: What stands in for a missing driver value.
        events: Each row is one event, not a count.
        wide: There is a column per date; or, if a time column is named, a column per series.
        cumulative: The counts, and the immigrants, are running totals.
        cumulative_exogenous: The drivers are running totals.
        corrections: For a negative count or falling total: stop, make it missing or zero, or revise earlier counts.
        accumulated: A count that follows missing ones includes them.
        absent_rows: What an interval without a row holds.
        reported: A true/false column; the count is missing where it is false.
        count_includes_immigrants: The count is a total, from which the immigrants are to be subtracted.
        duplicates: What to do with rows of one series that have the same time.
        interval: The length of an interval, such as 5, "1 day", "month" or "irregular"; events are counted into it.
        unit: The model's time unit, such as hour or day; for times that are numbers, what they count.
        stamp: Whether a row's time starts or ends its interval; by default a date starts it and a number ends it.
        origin: When observation began: a time, or a column with one per series. Earlier rows are not fitted.
        end: When observation stopped: a time, or a column with one per series. Later rows are left out.
        date_order: The order of day, month and year in dates such as 01/02/03, if the file does not settle it.
        timezone: The zone, such as Europe/Berlin, of times that name none; other times are converted to it.
        decimal: The decimal mark, if the file does not settle it.
        missing_values: Further spellings of a missing number, such as -999.
        separator: The character between columns, or "tab" or "space"; detected by default.
        encoding: The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        sheet: The name of the Excel sheet, if several hold data.
        skip_rows: The number of rows above the header; detected by default.
        no_header: The table has no header, and its columns are called 1, 2, 3 and so on.
        undated: What to do with rows that have no time: stop, or skip them and report their number.
        immigrant_value: For events, the values in the immigrants' column that mark an imported case.
        add_counts: Further columns of counts, which are added to the count.
        weeks: How weeks are numbered: ISO weeks start on Monday, and the US's MMWR weeks on Sunday.
        date_numbers: What times in digits are: year and week or month, a count from 1970, serial days, or no dates.
        streams: Columns of counts that excite each other; with --events, the one column that names an event's stream.
        stream_times: A file with the event times of the last of the streams, or of those in its column "stream".
        stream_counts: A file whose columns hold some of the streams, on intervals of its own.
    """

    id: list[str] = field(default_factory=list)
    time: list[str] = field(default_factory=list)
    count: str | None = None
    exogenous: list[str] = field(default_factory=list)
    immigrants: str | None = None
    immigrant_times: str | None = None
    immigrant_counts: str | None = None
    immigrant_interval: str | None = None
    exogenous_times: str | None = None
    missing_drivers: Literal["recent_mean", "zero", "error"] = "recent_mean"
    events: bool = False
    wide: bool = False
    cumulative: bool = False
    cumulative_exogenous: bool = False
    corrections: Literal["error", "missing", "zero", "revise"] = "error"
    accumulated: bool = False
    absent_rows: Literal["missing", "zero"] = "missing"
    reported: str | None = None
    count_includes_immigrants: bool = False
    duplicates: Literal["error", "sum", "first", "last"] = "error"
    interval: str | None = None
    unit: str | None = None
    stamp: Literal["start", "end"] | None = None
    origin: str | None = None
    end: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    missing_values: list[str] = field(default_factory=list)
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_rows: int | None = None
    no_header: bool = False
    undated: Literal["error", "skip"] = "error"
    immigrant_value: list[str] = field(default_factory=list)
    add_counts: list[str] = field(default_factory=list)
    weeks: Literal["iso", "mmwr"] | None = None
    date_numbers: Literal["yyyyww", "yyyymm", "unix", "excel", "excel1904", "plain"] | None = None
    streams: list[str] = field(default_factory=list)
    stream_times: str | None = None
    stream_counts: str | None = None
    marks: str | None = None
    covariates: list[str] = field(default_factory=list)
    population: str | None = None
    as_of: str | None = None
