"""Numbers, durations and names as a reader expects them."""

import math

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}


def number(value: float) -> str:
    """Three significant digits, and whole numbers in full up to a billion."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.3g}"


def tick(value: float, position: float = 0) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def percent(share: float) -> str:
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:,.0%}"


def duration(value: float, unit: str) -> str:
    """In the largest everyday unit that gives at least one, if the data's own is awkward."""
    if unit in _SECONDS and not 1 <= value < 200:
        seconds = value * _SECONDS[unit]
        unit = next((name for name in ("year", "day", "hour", "minute") if seconds >= _SECONDS[name]), "second")
        value = seconds / _SECONDS[unit]
    return f"{number(value)} {unit}{'' if number(value) == '1' else 's'}"


def label(text: str, longest: int = 60) -> str:
    """A user's text on one line, cut to length."""
    line = "".join(character if character.isprintable() else " " for character in text)
    return line if len(line) <= longest else line[: longest - 1] + "…"
