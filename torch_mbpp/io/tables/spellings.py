"""Rules that bring the spellings of a moment to one form: a date, then perhaps 17:30:00 and a zone."""

import re
from datetime import date, datetime

import pandas as pd
import pyarrow as pa
import pyarrow.compute as compute

from torch_mbpp.data.timeline import find_zone
from torch_mbpp.io.tables.dates import readings

_DATE_AND_TIME = (
    r"(?i)^(?P<date>.*?)(?:(?:T|,?\s+(?:at\s+)?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
    r"|(?P<letters>[a-z]{1,4}t|msk))?(?P<year>\s\d{4})?)?$"
)
_DAY = r"^(\d{8}|\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})[T _-]?"
_ZONE = r"( ?[A-Z]+|[+-]\d\d:?\d\d|)$"
_REWRITES = (
    (_DAY + r"(\d\d)(\d\d)(\d\d(?:\.\d+)?)" + _ZONE, r"\1 \2:\3:\4\5"),  # 20240131173000
    (_DAY + r"(\d\d)[h.]?(\d\d)" + _ZONE, r"\1 \2:\3\4"),  # 2024-01-31 1730, or 17h30
    (_DAY + r"(\d\d)h?" + _ZONE, r"\1 \2:00\3"),  # 2024013117
    (r"(?i) (\d\d?) ?([ap]m)\b", r" \1:00 \2"),  # 5 PM
    (r"^(\d\d/?[A-Za-z]{3}/?\d{4}):", r"\1 "),  # 31JAN2024:17:30:00
)
_RANGES = (
    (r"(.+?)(?: - | ?[–—~] ?| to | through | bis )(.+)", r"\1", r"\2"),
    (r"(\d{4}-\d\d-\d\d)[/_-](\d{4}-\d\d-\d\d)", r"\1", r"\2"),
    (r"([\d/.]{6,10})-([\d/.]{6,10})", r"\1", r"\2"),
    (r"([a-z]+\.?) (\d\d?) ?[-–] ?(\d\d?),? (\d{4})", r"\1 \2 \4", r"\1 \3 \4"),  # Jan 2-8, 2023
    (r"(\d\d?) ?[-–] ?(\d\d?) ([a-z]+\.? \d{4})", r"\1 \3", r"\2 \3"),  # 2-8 Jan 2023
    (r"(\w+ \w+) ?[-–] ?(\w+ \w+),? (\d{4})", r"\1 \3", r"\2 \3"),  # Jan 30 - Feb 5, 2023
)
# Hours east of UTC. Letters that several zones share, such as CST and IST, need --timezone.
_OFFSETS = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "WAT": 1, "SAST": 2, "EAT": 3},
    **{"JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13},
}


def split(texts: pd.Series) -> dict[str, pd.Series]:
    """The date, hour, minute and so on of each text; a part that it lacks is empty."""
    flat = pa.array(texts.str.replace("[\\s\u00a0\u202f]+", " ", regex=True))
    for pattern, plain in _REWRITES:
        flat = compute.replace_substring_regex(flat, pattern, plain)
    groups = compute.extract_regex(flat, _DATE_AND_TIME)
    parts = {
        field.name: pd.Series(pd.arrays.ArrowStringArray(compute.struct_field(groups, field.name)))
        for field in groups.type
    }
    # Twitter and Unix's date put the year last.
    parts["date"] = parts["date"] + parts["year"]
    return parts


def first_days(text: str) -> dict[str, date]:
    """The readings of a date, or of the first day in a range of dates."""
    if plain := readings(text):
        return plain
    for pattern, *ends in _RANGES:
        if found := re.fullmatch(pattern, text.lower()):
            first, last = (readings(found.expand(end)) for end in ends)
            # In "Dec 26 - Jan 1, 2023" the year is the last day's.
            if len(re.findall(r"\d{4}", text)) == 1:
                first = {
                    order: day.replace(year=day.year - 1) if day.month == 12 and last[order].month == 1 else day
                    for order, day in first.items()
                    if order in last
                }
            if fits := {o: day for o, day in first.items() if o in last and 0 <= (last[o] - day).days <= 366}:
                return fits
    return {}


def zone_offsets(letters: set[str], zone: str | None, year: int) -> dict[str, float]:
    """The hours east of UTC for abbreviations such as EST. Those that ``zone`` uses are taken in its sense."""
    offsets = dict(_OFFSETS) | ({"CST": -6} if letters & {"CDT", "EST", "MST", "PST"} else {})
    for month in (1, 7) if zone else ():
        moment = datetime(year, month, 15, tzinfo=find_zone(zone or ""))
        offsets[moment.tzname() or ""] = (moment.utcoffset() or pd.Timedelta(0)).total_seconds() / 3600
    return offsets
