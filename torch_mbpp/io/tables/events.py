"""Tables with a row per event, kept as times or counted into intervals."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.panel import Panel
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.ties import tie_warning, tied_times
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables import limits
from torch_mbpp.io.tables.clock import Clock, Span, read_span
from torch_mbpp.io.tables.counts import Axis, as_edges
from torch_mbpp.io.tables.coverage import warn_if_partial
from torch_mbpp.io.tables.intervals import allocate, describe_scale, even_ends, steps_between
from torch_mbpp.io.tables.numbers import read_flags, read_numbers
from torch_mbpp.io.tables.roles import id_columns, read_ids, time_columns
from torch_mbpp.io.tables.row_times import dated_rows, read_row_times
from torch_mbpp.io.tables.side_files import Events, as_impulses, padded_steps, read_side_counts, read_side_times
from torch_mbpp.io.tables.spacing import MISTYPED_GAP
from torch_mbpp.io.tables.streams import rows_of
from torch_mbpp.io.tables.table import Table, fold, plural
from torch_mbpp.io.tables.times import DAY, as_dates, as_ticks

DRIVER_NAME = "exogenous_times"
_MOST_STREAMS = 50


def read_event_streams(table: Table, options: TableOptions) -> Panel:
    """A stream for each value in the column that ``--streams`` names. All are observed over the same time."""
    column = table.find(options.streams[0], "--streams")
    codes, texts = table.distinct(column)
    table.refuse((texts.str.strip() == "").to_numpy(bool)[codes], column, "is empty, but each event needs a stream.")
    names = list({fold(text): text.strip() for text in texts[::-1]}.values())
    if not 2 <= len(names) <= _MOST_STREAMS:
        raise InputError(
            f"{table.name}: {table.names[column]!r} holds {plural(len(names), 'value')}, but --streams needs 2 to "
            f"{_MOST_STREAMS}. Name the column that says what kind of event each row is."
        )
    if lone := [name for name in names if rows_of(table, column, name).sum() == 1]:
        table.warn(f"the streams {lone[:12]} have one event each. If that is a slip in the spelling, correct it.")
    table.notes.append(f"streams in {table.names[column]!r}")
    return Panel.from_streams({name: read_events(table, options, name) for name in sorted(names)})


def read_events(table: Table, options: TableOptions, stream: str | None = None) -> Panel:
    if len(table.rows) > limits.MAX_EVENTS:
        raise InputError(f"{table.name} has more than the limit of {limits.MAX_EVENTS:,} events. Split it by series.")
    columns = id_columns(table, options)
    time = time_columns(table, options, columns)
    table = dated_rows(table, time, options)
    table.notes.insert(0, f"list of {plural(len(table.rows), 'event')}")
    table.notes += [f"{role} in {table.listing(own)}" for role, own in (("times", time), ("ids", columns)) if own]
    series, ids = read_ids(table, columns)
    id_names = [table.names[column] for column in columns]
    times = read_row_times(table, time, series, options)
    options = replace(options, unit=times.settled.get("unit", options.unit))
    span = None if options.interval is None else read_span(options.interval, "--interval", times.dates, options.unit)
    clock = Clock.of(times, whole_days=span is not None and span.ticks % DAY == 0)
    events = everything = Events(table, series, clock.ticks(times, table, time[0]))
    if clock.dates and span is not None:
        _refuse_mistyped_year(events, time[0], options)
    if clock.dates:
        _warn_if_stray(events, time[0])

    immigrants = steps = None
    if options.immigrants is not None:
        marked = _marked(table, table.find(options.immigrants, "--immigrants"), options.immigrant_value)
        events, immigrants = events.where(~marked), events.where(marked)
        table.notes.append(f"{plural(int(marked.sum()), 'immigrant')} marked in {options.immigrants!r}")
    elif options.immigrant_times is not None:
        immigrants = read_side_times(options.immigrant_times, options, ids, id_names, clock)
        everything = Events(table, np.append(series, immigrants.series), np.append(events.ticks, immigrants.ticks))
        table.notes.append(f"immigrants' times in {immigrants.table.name}")
    elif options.immigrant_counts is not None:
        steps = read_side_counts(options.immigrant_counts, options, ids, id_names, clock)
        table.notes.append(f"immigrants' counts in {steps.table.name}")

    origins, ends = (clock.bound(table, series, options, which) for which in ("origin", "end"))
    if origins is None:
        origins = _default_origins(everything, clock, span) if steps is None else steps.starts
    if ends is None and steps is not None:
        ends = steps.stops
    if ends is not None and (ends <= origins).any():
        name = ids[int((ends <= origins).argmax())]
        raise InputError(f"{table.name}: series {name!r} ends at or before its origin. Check --origin and --end.")
    scale = clock.scale(options, span.ticks if span and span.ticks else DAY)
    stamp = options.stamp or ("start" if clock.dates and span else "end")
    timeline = clock.timeline(origins, scale, options, stamp, span.months if span else 0)
    axis = Axis(ids, id_names, clock, origins, scale, timeline)
    table.notes.append(describe_scale(timeline, clock.show(origins)))

    inputs: dict[str, Any] = {"ids": ids, "timeline": timeline, "missing_drivers": options.missing_drivers}
    if options.exogenous_times is not None:
        driver = read_side_times(options.exogenous_times, options, ids, id_names, clock)
        inputs["drivers"] = {DRIVER_NAME: as_impulses(driver, axis, counted=span is not None)}
        table.notes.append(f"a driver's times in {driver.table.name}")
    # Immigrants from a file of their own may run on into the forecast, so they do not extend the window.
    own = Events(table, series, everything.ticks[: len(series)])
    chosen = np.full(len(events.ticks), True)
    if stream is not None:
        chosen = rows_of(table, table.find(options.streams[0], "--streams"), stream)
    if span is None:
        ends = _last_times(own, axis) if ends is None else ends
        table.notes.append(f"end {clock.show(ends)}")
        kept = (events.ticks >= origins[events.series]) & (events.ticks <= ends[events.series])
        inside = _inside(events.where(chosen), kept[chosen])
        if options.marks is not None:
            inputs["marks"] = _marks(events, kept & chosen, table.find(options.marks, "--marks"), options, len(ids))
        model_times, stops = inside.model_times(axis), (ends - origins) / scale
        _note_ties(table, model_times)
    else:
        events, lengths = events.where(chosen), _interval_counts(own, axis, span, ends)
        counts, edges = binned(events, axis, span, lengths)
        stops = edges.values[edges.offsets[1:] - 1]
        unset = [f"--{which}" for which in ("origin", "end") if getattr(options, which) is None and steps is None]
        seen = own.where(_slots(own, axis, span, lengths) >= 0)
        if len(seen.ticks):
            warn_if_partial(table, clock, span, seen.ticks, origins[seen.series], _slots(seen, axis, span), unset)
        _inside(events, _slots(events, axis, span, lengths) >= 0)
        table.notes.append(f"end {clock.show(origins + stops * scale)}")
        table.notes.append(f"counted into intervals of {clock.length(span)}; a stamp {stamp}s its interval")

    if steps is not None:
        inputs["immigrants"] = steps.as_steps(axis)
    elif immigrants is not None and options.immigrant_interval is not None:
        inputs["immigrants"] = _counted_immigrants(immigrants, axis, options, span, stops)
        table.notes.append(f"immigrants counted into intervals of {options.immigrant_interval}")
    elif immigrants is not None:
        inputs["immigrants"] = as_impulses(immigrants, axis, counted=span is not None)
    return Panel.from_events(model_times, stops, **inputs) if span is None else Panel(counts, edges, **inputs)


def _marks(events: Events, kept: np.ndarray, column: int, options: TableOptions, series: int) -> Ragged:
    """Those of the events that are kept, in the order of their times."""
    table, inside = events.table, events.where(kept)
    marks = read_numbers(table, column, options)
    problem = "is missing, but --marks needs a number for each event. Fill it in, with a typical one if it is unknown."
    table.refuse(np.isnan(marks) & kept, column, problem)
    marks = marks[kept]
    table.notes.append(f"marks in {table.names[column]!r}, from {marks.min():g} to {marks.max():g}")
    order = np.lexsort((inside.ticks, inside.series))
    return Ragged.from_lengths(marks[order], np.bincount(inside.series, minlength=series))


def _marked(table: Table, column: int, values: list[str]) -> np.ndarray:
    """Which rows are immigrants: those with one of the values, or else those that are true."""
    codes, texts = table.distinct(column)
    held = ", ".join(repr(text[:30]) for text in texts.head(8))
    if not values:
        try:
            return read_flags(table, column, "--immigrants with --events")
        except InputError as error:
            raise InputError(f"{error} Or give --immigrant-value those that mark an import, from: {held}.") from None
    folded = [fold(text) for text in texts]
    for value in values:
        if fold(value) not in folded:
            raise InputError(
                f"{table.name}: {table.names[column]!r} has no {value!r}. Give --immigrant-value from: {held}."
            )
    marked = np.isin(folded, [fold(value) for value in values])
    if "" in folded and not marked[folded.index("")]:
        table.notes.append(
            f"{plural(int((codes == folded.index('')).sum()), 'event')} without a category taken as local"
        )
    return marked[codes]


def _default_origins(events: Events, clock: Clock, span: Span | None) -> np.ndarray:
    """0 for numbers that start near it; otherwise each series' first event, or the start of its day or month."""
    firsts = np.full(events.series.max() + 1, np.inf)
    np.minimum.at(firsts, events.series, events.ticks)
    if not clock.dates:
        return np.zeros_like(firsts) if 0 <= firsts.min() <= np.ptp(events.ticks) else firsts
    if span is None:
        return firsts
    if span.months:
        months = as_dates(firsts).astype("datetime64[M]").astype(np.int64)
        return as_ticks((months - months % np.gcd(span.months, 12)).astype("datetime64[M]"))
    return firsts - firsts % DAY % span.ticks


def _last_times(events: Events, axis: Axis) -> np.ndarray:
    lasts = axis.origins.copy()
    np.maximum.at(lasts, events.series, events.ticks)
    if (empty := lasts == axis.origins).any():
        name = axis.ids[int(empty.argmax())]
        problem = f"{int(empty.sum()):,} series, such as {name!r}, have no event after the origin"
        events.table.warn(f"{problem}, and are taken to last one time unit. --end sets the true end.")
    return np.where(empty, lasts + axis.scale, lasts)


def _inside(events: Events, inside: np.ndarray) -> Events:
    if len(inside) and not inside.any():
        raise InputError(f"{events.table.name} has no event between the origin and the end. Check --origin and --end.")
    if not inside.all():
        events.table.notes.append(f"{plural(int((~inside).sum()), 'event')} outside the origin and end left out")
    return events.where(inside)


def _slots(events: Events, axis: Axis, span: Span, lengths: np.ndarray | None = None) -> np.ndarray:
    """Each event's interval, or -1 outside them all. Dates fall into [a, b) and numbers into (a, b]."""
    steps = steps_between(axis.origins[events.series], events.ticks, span)
    slots = np.floor(steps) if axis.clock.dates or axis.timeline.stamp == "start" else np.maximum(np.ceil(steps) - 1, 0)
    return np.where((steps < 0) | (False if lengths is None else slots >= lengths[events.series]), -1, slots)


def _interval_counts(events: Events, axis: Axis, span: Span, ends: np.ndarray | None) -> np.ndarray:
    """As many whole intervals as fit before the end, or without one as many as hold every event."""
    if ends is None:
        lengths = np.ones(len(axis.ids))
        np.maximum.at(lengths, events.series, _slots(events, axis, span) + 1)
        return lengths
    lengths = np.floor(steps_between(axis.origins, ends, span))
    if (lengths < 1).any():
        raise InputError(f"{events.table.name}: --interval is longer than the time from the origin to --end.")
    return lengths


def binned(events: Events, axis: Axis, span: Span, lengths: np.ndarray) -> tuple[Ragged, Ragged]:
    series = allocate(events.table, lengths, np.bincount(events.series, minlength=len(lengths)))
    slots, sizes = _slots(events, axis, span, lengths).astype(np.int64), lengths.astype(np.int64)
    counts = np.bincount(((np.cumsum(sizes) - sizes)[events.series] + slots)[slots >= 0], minlength=len(series))
    edges = as_edges(even_ends(series, axis.origins, span, axis.scale), sizes)
    return Ragged.from_lengths(counts.astype(np.float64), sizes), edges


def _counted_immigrants(events: Events, axis: Axis, options: TableOptions, main: Span | None, stops: np.ndarray) -> Any:
    span = read_span(options.immigrant_interval or "", "--immigrant-interval", axis.clock.dates, options.unit)
    ends = axis.origins + stops * axis.scale
    lengths = np.ceil(steps_between(axis.origins, ends, span))
    counts, edges = binned(events.where(events.ticks <= ends[events.series]), axis, span, lengths)
    if span == main:
        return counts
    # The last interval stops with the observation, or its rate would be too low.
    edges.values[edges.offsets[1:] - 1] = stops
    return padded_steps(events.table, edges, counts)


def _note_ties(table: Table, times: Ragged) -> None:
    if ties := tied_times(times):
        table.notes.append(plural(ties, "tied time"))
    if message := tie_warning(ties, len(times.values), "Count them into intervals instead, with --interval."):
        table.warn(message)


def _refuse_mistyped_year(events: Events, column: int, options: TableOptions) -> None:
    """One such year would make centuries of empty intervals."""
    ticks, middle = events.ticks, np.quantile(events.ticks, 0.5, method="nearest")
    far = np.abs(ticks - middle) > max(MISTYPED_GAP, 100 * np.median(np.abs(ticks - middle)))
    for flag, side in (("origin", ticks < middle), ("end", ticks > middle)):
        if getattr(options, flag) is None:
            problem = (
                f"is far from the other events. If it is mistyped, correct it; or say with --{flag} which to count."
            )
            events.table.refuse(far & side, column, problem)


def _warn_if_stray(events: Events, column: int) -> None:
    if len(events.ticks) < 10:
        return
    low, high = np.quantile(events.ticks, [0.1, 0.9], method="nearest")
    stray = np.maximum(low - events.ticks, events.ticks - high) > max(20 * (high - low), 300 * DAY)
    if stray.any():
        at = int(stray.argmax())
        place = events.table.place(at, column).removeprefix(f"{events.table.name}, ")
        events.table.warn(f"{place} is far from the other events. If it is mistyped, correct it.")
