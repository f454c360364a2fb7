"""How long a table's intervals are: all alike, calendar months, or irregular."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.clock import Clock, Span, read_span
from torch_mbpp.io.tables.table import Table
from torch_mbpp.io.tables.times import DAY, as_dates

TOLERANCE = 1e-6
#: A stray time this far from the rest is refused even when the length of an interval is given.
MISTYPED_GAP = 50 * 365 * DAY
_REMEDY = "Give --interval '{}' if rows are absent, or --interval irregular if each row runs up to the next."


@dataclass(frozen=True)
class Rows:
    """A table's rows in order of series and time, one per time. ``index`` is each one's position in the table."""

    table: Table
    column: int
    clock: Clock
    series: np.ndarray
    ticks: np.ndarray
    index: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.series, prepend=-1))

    def fail(self, row: int, problem: str) -> NoReturn:
        self.table.fail(self.index[row], self.column, problem)


def month_numbers(ticks: np.ndarray) -> np.ndarray:
    return as_dates(ticks).astype("datetime64[M]").astype(np.int64)


def on_month_ends(ticks: np.ndarray) -> bool:
    return not (ticks % DAY).any() and bool((month_numbers(ticks + DAY) != month_numbers(ticks)).all())


def find_spacing(rows: Rows, options: TableOptions) -> Span | None:
    """The length that all intervals share, or None if they are irregular."""
    if options.interval == "irregular":
        return None
    clock = rows.clock
    given = None if options.interval is None else read_span(options.interval, "--interval", clock.dates, options.unit)
    later = np.flatnonzero(np.diff(rows.series) == 0) + 1
    if given is None and not len(later):
        return Span(DAY if clock.dates else 1.0)
    monthly = clock.dates and clock.wall and (given is None or given.months > 0) and _is_monthly(rows, given)
    positions = month_numbers(rows.ticks) if monthly else rows.ticks
    steps = (positions[later] - positions[later - 1]).astype(np.float64)
    size = (given.months or given.ticks) if given else _commonest(steps)
    span = Span(months=int(size)) if monthly else Span(size)
    off = _off_grid(steps, size)
    usual = np.abs(steps / size - 1) < TOLERANCE
    if off.any():
        if given is None and usual.mean() < 0.7 and _off_grid(steps, steps.min()).any():
            return None
        rows.fail(
            later[off.argmax()],
            f"is not a whole number of intervals of {clock.length(span)} after the time before it. Correct it; or give "
            "--interval, with the true length if rows are absent, or 'irregular' if each row runs up to the next.",
        )
    if given is None:
        _refuse_doubtful(rows, later, steps / size, usual, clock.length(span))
        _check_strays(rows, later, steps / size, clock.length(span), options)
    if len(steps) and steps.max() / size > limits.MAX_EMPTY_INTERVALS:
        limit = f"{limits.MAX_EMPTY_INTERVALS:,} intervals of {clock.length(span)}"
        rows.fail(later[steps.argmax()], f"follows a gap of more than the limit of {limit}. Check it and --interval.")
    if given is not None:
        _check_strays(rows, later, steps / size, clock.length(span), options)
    return span


def _is_monthly(rows: Rows, given: Span | None) -> bool:
    distinct = pd.unique(rows.ticks)
    dates = as_dates(distinct)
    within = dates - dates.astype("datetime64[M]")
    off = (within != within[0]) | (within >= np.timedelta64(28, "D"))
    if not off.any() or on_month_ends(distinct):
        return True
    if given is not None:
        row = int((rows.ticks == distinct[off.argmax()]).argmax())
        rows.fail(row, "breaks the monthly pattern. Use one day (1 to 28, or the last), or --interval irregular.")
    return False


def _commonest(steps: np.ndarray) -> float:
    """The most frequent step, and the smallest of those that tie. Rounding noise is taken off."""
    tally = pd.Series(steps).value_counts().sort_index()
    values = tally.index.to_numpy()
    groups = np.cumsum(np.diff(values, prepend=-np.inf) > TOLERANCE * values) - 1
    best = groups == np.bincount(groups, tally.to_numpy()).argmax()
    return float(f"{np.average(values[best], weights=tally.to_numpy()[best]):.12g}")


def _off_grid(steps: np.ndarray, size: float) -> np.ndarray:
    ratios = steps / size
    return np.abs(ratios - np.maximum(np.rint(ratios), 1)) > TOLERANCE


def _refuse_doubtful(rows: Rows, later: np.ndarray, ratios: np.ndarray, usual: np.ndarray, length: str) -> None:
    series = rows.series[later]
    steps, usual_steps = np.bincount(series), np.bincount(series, usual)
    remedy = _REMEDY.format(length)
    # A series with one wider step throughout is more likely weekly among daily ones than six days in seven absent.
    alike = np.bincount(series, ratios**2) * steps <= np.bincount(series, ratios) ** 2 * (1 + 1e-12)
    coarser = ((steps >= 3) & (usual_steps == 0) & alike)[series]
    if coarser.any() or (len(ratios) >= 4 and usual.mean() < 0.3):
        row = later[(coarser if coarser.any() else ~usual).argmax()]
        rows.fail(row, f"is more than {length} after the time before it, as are most rows of its series. {remedy}")


def _check_strays(rows: Rows, later: np.ndarray, ratios: np.ndarray, length: str, options: TableOptions) -> None:
    series = rows.series[later]
    steps = np.bincount(series)
    stray = ratios > np.maximum(300, 2 * steps[series])
    if not stray.any():
        return
    at = int((ratios * stray).argmax())
    # The mistyped time is on the side of the gap that has fewer rows.
    early = 2 * (later[at] - rows.firsts[series[at]]) <= steps[series[at]]
    row, flag = later[at] - early, "origin" if early else "end"
    doubt = f"is {ratios[at]:,.0f} intervals from the rest of its series. Is it mistyped?"
    far = rows.clock.dates and rows.ticks[later[at]] - rows.ticks[later[at] - 1] > MISTYPED_GAP
    if far and getattr(options, flag) is None:
        rows.fail(row, f"{doubt} Correct it, or give --interval '{length}' and say with --{flag} which times to use.")
    if options.interval is None:
        rows.fail(row, f"{doubt} If not: {_REMEDY.format(length)}")
    if (
        rows.clock.dates
        and getattr(options, flag) is None
        and rows.ticks[later[at]] - rows.ticks[later[at] - 1] > 300 * DAY
    ):
        rows.table.warn(
            f"{rows.table.place(rows.index[row], rows.column).removeprefix(f'{rows.table.name}, ')} {doubt}"
        )
