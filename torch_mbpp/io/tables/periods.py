"""Labels of weeks and months, such as 2022-40 and Mar-20, whose meaning only the whole column settles."""

import re
from datetime import date

import numpy as np
import pandas as pd
from epiweeks import Week

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.io.tables.dates import MONTHS, full_year
from torch_mbpp.io.tables.table import Table, fold, holds

_NAMES = {
    "week": r".*(week(?!day)|woche|semaine|semana|settimana).*|(.* )?(wk|kw|yw|yrwk|yyyyww|epiwk)( .*)?",
    "month": r".*(month|monat).*|(.* )?(mon|mo|mm|mois|mes|mese|ym|yyyymm|yearmon)( .*)?",
    "year": r".*year|(.* )?(year|yr|yyyy|jahr|année|annee|año|ano|anno)( .*)?",
    "quarter": r"quarter|qtr|q",
    "day": r"day( of month)?|dayofmonth|dd|tag|jour|día|dia|giorno",
    "hour": r"(.* )?(hours?|hr|hh|stunde|heure|hora)( .*)?",
    "minute": r"minutes?|min",
    "second": r"seconds?|sec",
}
_YEAR, _NUMBER, _MONTH = r"(?P<year>(?:1[6-9]|20)\d\d)", r"(?P<number>\d\d?)", f"(?P<number>{'|'.join(MONTHS)})"
_WEEK = r"[-/_., ]*(?:w|wk|week|kw|cw|ew|se?)[-_. ]*"
#: Each label with what it shows by itself. Two bare numbers leave it open, and may even be one plain number.
_LABELS = (
    (_YEAR + _WEEK + _NUMBER, "week"),
    (_WEEK + _NUMBER + r"(?:[-/_., ]+| of )" + _YEAR, "week"),
    (_YEAR + r"[-_ ]?m" + _NUMBER, "month"),
    (_MONTH + r"[-/ '.]*(?P<year>\d\d)", "short year"),
    (r"(?P<year>\d\d)[-/ ]" + _MONTH, "short year"),
    (_YEAR + r"[-/_ ]" + _NUMBER, "pair"),
    (_NUMBER + r"[-/_ ]" + _YEAR, "pair"),
    (_YEAR + r"(?P<number>\d\d)", "digits"),
    (_YEAR + r"\." + _NUMBER, "decimal"),
)
_SETTLE = "Give --date-numbers yyyyww for weeks, yyyymm for months, or plain for numbers."


def named_part(name: str) -> str | None:
    """The part of a date that a column's name announces, such as "week" for ``MMWR_WEEK`` and ``year_week``."""
    return next((part for part, pattern in _NAMES.items() if re.fullmatch(pattern, fold(name))), None)


def is_label(text: str) -> bool:
    return any(re.fullmatch(pattern, text.lower()) for pattern, form in _LABELS if form not in ("digits", "decimal"))


def read_periods(
    table: Table, column: int, codes: np.ndarray, texts: pd.Series, options: TableOptions
) -> tuple[np.ndarray, dict[str, str]] | None:
    """The first day of each distinct label, and the options that read another alike. None if they are no labels."""
    rule = next((rule for rule in _LABELS if holds(texts.head(1000).str.lower(), rule[0]).mean() > 0.8), None)
    if rule is None or (rule[1] in ("digits", "decimal") and options.date_numbers == "plain"):
        return None
    pattern, form = rule
    parts = texts.str.lower().astype(object).str.extract(f"^{pattern}$")
    if (odd := parts["year"].isna().to_numpy()).any():
        if form in ("digits", "decimal") or re.fullmatch(r"\d{4}[- ]?W\d\d?|\d{4}.(0?\d|1[0-2])", texts[~odd].iloc[0]):
            return None
        table.refuse(odd[codes], column, f"is not written like {texts[~odd].iloc[0]!r}, as the rest are. Correct it.")
    digits = parts["number"]
    if form == "decimal" and digits.str.len().max() == 2 and not digits.str.endswith("0").any():
        # Stored as a number, 2022.40 has lost its last zero.
        digits = digits.str.ljust(2, "0")
    years = np.array([full_year(year) for year in parts["year"]])
    numbers = np.array([MONTHS.get(text) or int(text) for text in digits])
    kind = _kind(table, column, form, years, numbers, options)
    if kind is None:
        return None
    if kind == "week":
        system = _week_system(table, column, form, years, numbers, options)
        days = _week_starts(years, numbers, system)
        table.refuse(np.isnat(days)[codes], column, f"is no {system.upper()} week. Correct it, or check --weeks.")
        table.notes.append(f"{system.upper()} weeks, from {'Monday' if system == 'iso' else 'Sunday'}")
        return days, {"date_numbers": "yyyyww", "weeks": system}
    problem = "is not a date, as it has no month from 1 to 12. Correct it; for weeks, give --date-numbers yyyyww."
    table.refuse(((numbers < 1) | (numbers > 12))[codes], column, problem)
    return (12 * (years - 1970) + numbers - 1).astype("datetime64[M]"), {"date_numbers": "yyyymm"}


def _kind(
    table: Table, column: int, form: str, years: np.ndarray, numbers: np.ndarray, options: TableOptions
) -> str | None:
    """Whether labels are weeks or months: by their form, the options, the column's name, and last their values."""
    if form in ("week", "month"):
        return form
    given = {"yyyyww": "week", "yyyymm": "month"}.get(options.date_numbers or "") or (options.weeks and "week")
    if form == "short year":
        steps = np.diff(np.unique(12 * years + numbers))
        if given != "month" and len(steps) and np.median(steps) > 3:
            problem = "may be a month and year, or a day without a year. Add the year, or give --date-numbers yyyymm."
            table.fail(0, column, problem)
        return "month"
    if given:
        return given
    if form != "pair" and not ((numbers >= 1) & (numbers <= 53)).all():
        return None
    if form != "pair" and not np.ptp(years) and (options.interval or "").isdigit():
        return None
    if (named := named_part(table.names[column])) in ("week", "month"):
        return named
    # One number above 12 is more likely a mistyped month.
    likely = "week" if len(set(numbers[numbers > 12])) > 1 or numbers.min() > 12 else "month"
    if form == "pair":
        return likely
    if options.unit is not None:
        return None
    if form == "digits" and np.ptp(years):
        if likely == "month" and numbers.max() < 12:
            table.fail(0, column, f"looks like a year with a month or week. {_SETTLE}")
        return likely
    if len(numbers) > 3:
        table.warn(f"{table.names[column]!r} is read as plain numbers, but may be a year and week or month. {_SETTLE}")
    return None


def _week_system(
    table: Table, column: int, form: str, years: np.ndarray, numbers: np.ndarray, options: TableOptions
) -> str:
    if options.weeks:
        return options.weeks
    if re.search("mmwr|cdc" if form == "week" else "mmwr|cdc|epi ?w", fold(table.names[column])):
        return "mmwr"
    iso, mmwr = (_week_starts(years, numbers, system) for system in ("iso", "mmwr"))
    if np.isnat(iso).any():
        return "iso" if np.isnat(mmwr).any() else "mmwr"
    if not np.isnat(mmwr).any() and np.ptp(mmwr) < np.ptp(iso) and len(iso) > 2:
        table.warn("week 53 is absent from a year that has one in ISO weeks. For US weeks, give --weeks mmwr.")
    return "iso"


def _week_starts(years: np.ndarray, numbers: np.ndarray, system: str) -> np.ndarray:
    def start(year: int, number: int) -> date | None:
        try:
            return Week(year, number, "iso" if system == "iso" else "cdc").startdate()
        except ValueError:
            return None

    return np.array(list(map(start, years.tolist(), numbers.tolist())), dtype="datetime64[D]")
