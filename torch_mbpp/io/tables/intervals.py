"""Laying a table's rows out on intervals that start at model time 0."""

from dataclasses import dataclass

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.timeline import Timeline, add_months
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.clock import Span
from torch_mbpp.io.tables.spacing import TOLERANCE, Rows, find_spacing, month_numbers, on_month_ends
from torch_mbpp.io.tables.table import Table, plural
from torch_mbpp.io.tables.times import DAY, as_dates, as_ticks


@dataclass(frozen=True)
class Intervals:
    """The intervals of all series, end to end.

    Attributes:
        series: Each interval's series.
        row: The row that fills it, or -1.
        ends: Where it ends, in model time.
        origins: Each series' time 0, in ticks.
        scale: The ticks in one unit of model time.
        width: The length that the intervals share in model time, if they do.
        spans: With an origin, ``(2, rows)``: where each row's own interval starts and ends, in model time.
    """

    series: np.ndarray
    row: np.ndarray
    ends: np.ndarray
    origins: np.ndarray
    scale: float
    width: float | None
    timeline: Timeline
    spans: np.ndarray | None = None


def lay_out(rows: Rows, options: TableOptions, origins: np.ndarray | None, ends: np.ndarray | None) -> Intervals:
    clock, span = rows.clock, find_spacing(rows, options)
    month_ends = span is not None and span.months > 0 and on_month_ends(rows.ticks)
    if month_ends and options.stamp == "start":
        rows.fail(0, "is the last day of a month, which cannot start a monthly interval. Leave out --stamp.")
    stamp = options.stamp or ("start" if clock.dates and not month_ends else "end")
    whole_days = month_ends if span and span.months else clock.dates and clock.wall and not (rows.ticks % DAY).any()
    last_day = whole_days and stamp == "end"
    ticks = rows.ticks + DAY * last_day
    if span is None:
        scale = clock.scale(options)
        series, row, starts, stops = _irregular(rows, ticks, stamp == "end", origins, ends)
        zeros = starts[np.flatnonzero(np.diff(series, prepend=-1))]
        edges, width = (stops - zeros[series]) / scale, None
    else:
        scale = clock.scale(options, span.ticks or DAY)
        series, row, zeros = _even(rows, ticks, span, stamp == "end", origins, ends)
        edges, width = even_ends(series, zeros, span, scale), span.ticks / scale or None
    timeline = clock.timeline(zeros, scale, options, stamp, span.months if span else 0, last_day)
    notes = rows.table.notes
    notes.append(f"intervals of {clock.length(span)}" if span else "irregular intervals")
    notes.append(f"a stamp {'is the last day of' if last_day else f'{stamp}s'} its interval")
    notes.append(describe_scale(timeline, clock.show(zeros)))
    outside = len(ticks) - int((row >= 0).sum())
    if outside == len(ticks):
        raise InputError(f"{rows.table.name} has no interval between --origin and --end. Check them.")
    if outside:
        notes.append(f"{plural(outside, 'row')} outside the origin and end left out")
    spans = None if origins is None else (_spans(rows, ticks, span, stamp == "end") - zeros[rows.series]) / scale
    return Intervals(series, row, edges, zeros, scale, width, timeline, spans)


def _spans(rows: Rows, ticks: np.ndarray, span: Span | None, stamp_ends: bool) -> np.ndarray:
    side = -1 if stamp_ends else 1
    if span is None:
        # The outermost row has no neighbour on that side, so it is as long as the one on its other.
        has_neighbour = np.roll(rows.series, -side) == rows.series
        has_neighbour[0 if stamp_ends else -1] = False
        other = np.where(has_neighbour, np.roll(ticks, -side), ticks + side * np.abs(ticks - np.roll(ticks, side)))
        return np.sort([ticks, other], axis=0)
    anchors = ticks[rows.firsts][rows.series]
    slots = np.rint(steps_between(anchors, ticks, span)) - stamp_ends
    return np.stack([advance(anchors, span, slots), advance(anchors, span, slots + 1)])


def describe_scale(timeline: Timeline, origin: str) -> str:
    return (
        f"time unit: {'as in the file' if timeline.unit_name == 'time unit' else timeline.unit_name}; origin {origin}"
    )


def positions_within(series: np.ndarray) -> np.ndarray:
    """Each element's position in its series, for series that are stored in order."""
    lengths = np.bincount(series)
    return np.arange(len(series)) - (np.cumsum(lengths) - lengths)[series]


def advance(ticks: np.ndarray, span: Span, steps: np.ndarray) -> np.ndarray:
    if span.months:
        return as_ticks(add_months(as_dates(ticks), steps.astype(np.int64) * span.months))
    return ticks + steps * span.ticks


def steps_between(starts: np.ndarray, ticks: np.ndarray, span: Span) -> np.ndarray:
    """How many intervals lie between two times. Values within rounding of a whole number are made whole."""
    if span.months:
        whole = (month_numbers(ticks) - month_numbers(starts)) // span.months
        return whole + np.sign(ticks - advance(starts, span, whole)) / 2
    steps = (ticks - starts) / span.ticks
    return np.where(np.abs(steps - np.rint(steps)) < TOLERANCE / 1000, np.rint(steps), steps)


def even_ends(series: np.ndarray, origins: np.ndarray, span: Span, scale: float) -> np.ndarray:
    steps = positions_within(series) + 1
    if span.months:
        return (advance(origins[series], span, steps) - origins[series]) / scale
    return steps * (span.ticks / scale)


def allocate(table: Table, lengths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each interval's series, once it is clear that there are not absurdly many."""
    if lengths.sum() > limits.MAX_INTERVALS or (lengths - rows).max() > limits.MAX_EMPTY_INTERVALS:
        raise InputError(
            f"{table.name} would need {lengths.sum():,.0f} intervals for {rows.sum():,} rows. The limits are "
            f"{limits.MAX_INTERVALS:,} in all and {limits.MAX_EMPTY_INTERVALS:,} empty ones in a series. "
            "Look for a mistyped time, and check --interval, --origin and --end."
        )
    return np.repeat(np.arange(len(lengths)), lengths.astype(np.int64))


def _even(
    rows: Rows, ticks: np.ndarray, span: Span, stamp_ends: bool, origins: np.ndarray | None, ends: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    firsts = rows.firsts
    anchors = ticks[firsts]
    slots = np.rint(steps_between(anchors[rows.series], ticks, span)) - stamp_ends
    low = slots[firsts] if origins is None else np.ceil(steps_between(anchors, origins, span))
    high = np.maximum.reduceat(slots, firsts) + 1 if ends is None else np.floor(steps_between(anchors, ends, span))
    # A series with nothing in the window keeps one empty interval, and so gets a status like any other.
    lengths = np.maximum(high - low, 1)
    series = allocate(rows.table, lengths, np.bincount(rows.series))
    inside = np.flatnonzero((slots >= low[rows.series]) & (slots < high[rows.series]))
    row = np.full(len(series), -1)
    row[((np.cumsum(lengths) - lengths - low)[rows.series] + slots)[inside].astype(np.int64)] = inside
    return series, row, advance(anchors, span, low)


def _irregular(
    rows: Rows, ticks: np.ndarray, stamp_ends: bool, origins: np.ndarray | None, ends: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    firsts, sizes = rows.firsts, np.bincount(rows.series)
    # Stamps give one edge too few: the start of the first interval, or the end of the last.
    outer, side, given = (firsts, -1, origins) if stamp_ends else (firsts + sizes - 1, 1, ends)
    beside = np.abs(ticks[outer] - ticks[np.clip(outer - side, firsts, firsts + sizes - 1)])
    assumed = ticks[outer] + side * np.where(sizes > 1, beside, DAY if rows.clock.dates else 1.0)
    from_zero = stamp_ends and not rows.clock.dates and (ticks[outer] > 0).all() and (ticks[outer] <= 2 * beside).all()
    if given is None and from_zero:
        assumed = np.zeros(len(firsts))
    elif given is None:
        which, flag = ("first", "--origin") if stamp_ends else ("last", "--end")
        rows.table.warn(f"the {which} irregular interval is taken to be as long as its neighbour. {flag} sets it.")
    else:
        assumed = np.where(side * (given - ticks[outer]) > 0, given, assumed)
    other = np.roll(ticks, -side)
    other[outer] = assumed
    starts, stops = (other, ticks) if stamp_ends else (ticks, other)
    inside = np.ones(len(ticks), dtype=bool)
    if origins is not None:
        inside &= starts >= origins[rows.series]
    if ends is not None:
        inside &= stops <= ends[rows.series]
    kept = inside.copy()
    kept[firsts[np.bincount(rows.series, inside) == 0]] = True
    return rows.series[kept], np.where(inside, np.arange(len(ticks)), -1)[kept], starts[kept], stops[kept]
