"""The spellings of a calendar date."""

import calendar
import re
from datetime import date

import numpy as np

from torch_mbpp.io.tables.table import Table

ORDERS = ("dmy", "mdy", "ymd")
# Written out, because the calendar module's names follow the locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of)\b|(?<=\d)(?:st|nd|rd|th)\b"
)


def readings(text: str) -> dict[str, date]:
    """The date that a text means under each order of day, month and year that can read it."""
    text = _FILLER.sub(" ", text.lower()).strip(" ,.")
    if not re.fullmatch(r"[a-z\d\s,./\-–年月日]{1,40}", text):
        return {}
    parts = re.findall(r"\d+|[a-z]+", text)
    try:
        if (plain := _unambiguous(text, parts)) is not None:
            return dict.fromkeys(ORDERS, plain)
    except ValueError:
        return {}
    found = {order: day for order in ORDERS if len(parts) == 3 and (day := _in_order(parts, order))}
    if found and (len(parts[0]) == 4 or (len(parts[2]) == 4 and not all(map(str.isdigit, parts)))):
        return dict.fromkeys(ORDERS, next(iter(found.values())))
    return found


def _unambiguous(text: str, parts: list[str]) -> date | None:
    """Weeks, quarters, months and the compact 20240131."""
    if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)(?:-?([1-7]))?", text):
        return date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
    if re.fullmatch(r"\d{4}[- ]?q[1-4]|q[1-4][- /]\d{4}", text):
        quarter, year = sorted((part for part in parts if part != "q"), key=len)
        return date(int(year), 3 * int(quarter) - 2, 1)
    if re.fullmatch(r"\d{8}", text):
        return date(int(text[:4]), int(text[4:6]), int(text[6:]))
    if len(parts) == 2:
        year, month = parts if re.fullmatch(r"\d{4}", parts[0]) else parts[::-1]
        if re.fullmatch(r"\d{4}", year):
            return date(int(year), MONTHS.get(month) or int(month), 1)
    return None


def full_year(digits: str) -> int:
    """The century of a two-digit year is POSIX's."""
    return int(digits) if len(digits) == 4 else int(digits) + (1900 if int(digits) >= 69 else 2000)


def _in_order(parts: list[str], order: str) -> date | None:
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if not (day.isdigit() and len(day) <= 2 and year.isdigit() and len(year) in (2, 4)):
        return None
    number = int(month) if month.isdigit() else MONTHS.get(month, 0)
    whole = full_year(year)
    if whole and 1 <= number <= 12 and 1 <= int(day) <= calendar.monthrange(whole, number)[1]:
        return date(whole, number, int(day))
    return None


def read_dates(
    table: Table, column: int, codes: np.ndarray, texts: list[str], found: list[dict[str, date]], order: str | None
) -> np.ndarray:
    """The ``datetime64`` of each distinct text, in the one order that is among the readings ``found`` for all."""
    unread = np.array([not options for options in found])
    table.refuse(unread[codes], column, "is not a date. Write it like 2024-01-31, or give --time another column.")
    fits = {name: np.array([name in options for options in found]) for name in ORDERS}
    best = order or max(fits, key=lambda name: fits[name].sum())
    table.refuse(~fits[best][codes], column, f"is not a date in the order {best}. Correct it, or give --date-order.")
    days = {
        name: np.array([options[name] for options in found], dtype="datetime64[D]")
        for name in ([order] if order else ORDERS)
        if fits[name].all()
    }
    # Any 31/01/24 is also a date in 2031, but one that spreads neighbouring days over decades.
    if "ymd" in days and np.ptp(days["ymd"]) > np.ptp(days[best]):
        del days["ymd"]
    if "dmy" in days and all(re.match(r"\d\d?\. ?\d", text) for text in texts):
        days.pop("mdy", None)
    for other, rival in days.items():
        if (differs := (rival != days[best])[codes]).any():
            at = int(differs.argmax())
            both = f"may be {days[best][codes[at]]} or {rival[codes[at]]}"
            table.fail(at, column, f"{both}. Give --date-order {best} or --date-order {other}.")
    if any(len(options) < len(ORDERS) for options in found):
        table.notes.append(f"dates in the order {best}")
    return days[best]
