"""Several streams in each series: columns of the table, and files with intervals or event times of their own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.panel import Panel
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.data.ties import tie_warning, tied_times
from torch_mbpp.errors import InputError
from torch_mbpp.io.tables.counts import Axis, read_counts
from torch_mbpp.io.tables.roles import find_ids
from torch_mbpp.io.tables.side_files import Events, load_side_table, side_times
from torch_mbpp.io.tables.table import Table, fold, plural

#: The column that says which stream an event belongs to.
STREAM = "stream"
#: Reads the column that the options name as the count.
CountReader = Callable[[Table, TableOptions], tuple[Panel, Axis]]
_MANY_EVENTS, _LONG_SILENCE = 20, 3


def read_streams(table: Table, options: TableOptions, read: CountReader) -> Panel:
    timed = _timed_names(table, options)
    elsewhere = _counted_names(options, timed)
    own = [name for name in options.streams if name not in (*timed, *elsewhere)]
    if not own:
        raise InputError(f"None of --streams is left for {table.name}. Name one of its columns: {table.listing()}.")
    columns = [table.find(name, "--streams") for name in own]
    if len(set(columns)) < len(columns):
        raise InputError(f"--streams names a column of {table.name} twice. Name each once.")
    streams = {}
    for name in own:
        streams[name], axis = read(table, replace(options, count=name))
    ends = np.max([_ends(panel) for panel in streams.values()], axis=0)
    streams |= {name: _counted(table, name, options, axis) for name in elsewhere}
    for name, stream in streams.items():
        if np.isnan(stream.storage.counts.values).all():
            raise InputError(f"The stream {name!r} has no counts: its column is empty. Leave it out of --streams.")
    streams |= {name: _timed(table, name, options, axis, ends) for name in timed}
    return Panel.from_streams({name: streams[name] for name in options.streams})


def _ends(panel: Panel) -> np.ndarray:
    edges = panel.storage.edges
    assert edges is not None
    return edges.values[edges.offsets[:-1] + panel.lengths]


def _timed_names(table: Table, options: TableOptions) -> list[str]:
    """Those in the file's column ``stream``; without one, the last."""
    if options.stream_times is None:
        return []
    side, _ = load_side_table(options.stream_times, options, None, events=True)
    if not side.matches(STREAM):
        return options.streams[-1:]
    codes, texts = side.distinct(side.find(STREAM, "--stream-times"))
    held, wanted = {fold(text) for text in texts}, {fold(name) for name in options.streams}
    if not (names := [name for name in options.streams if fold(name) in held]):
        raise InputError(f"{side.name} holds the streams {sorted(held)[:12]}. Name at least one of them in --streams.")
    if others := sorted(held - wanted):
        count = int(np.array([fold(text) in others for text in texts])[codes].sum())
        side.warn(f"{plural(count, 'event')} of {others[:12]} left out, since --streams does not name them.")
        table.doubts += side.doubts
    return names


def _counted_names(options: TableOptions, timed: list[str]) -> list[str]:
    if options.stream_counts is None:
        return []
    side, _ = load_side_table(options.stream_counts, options, None, events=False)
    if not (names := [name for name in options.streams if side.matches(name) and name not in timed]):
        raise InputError(f"{side.name} has no column of --streams. Add to those one of: {side.listing()}.")
    return names


def _counted(table: Table, name: str, options: TableOptions, axis: Axis) -> Panel:
    side, own = load_side_table(options.stream_counts or "", axis.clock.alike(options), axis.id_names, events=False)
    if axis.id_names and not own.id and len(axis.ids) > 1:
        raise InputError(f"{side.name} does not say which series its counts belong to. Add the ids: {axis.id_names}.")
    read = read_counts(side, replace(own, count=name, stamp=options.stamp, end=options.end), axis.clock)
    rows = find_ids(axis.ids, read.axis.ids) if own.id else np.zeros(len(axis.ids), dtype=np.int64)
    if (rows < 0).any():
        raise InputError(f"{side.name} has no counts for series {axis.ids[int(rows.argmin())]!r}. Add them.")
    if extra := len(read.axis.ids) - len(set(rows.tolist())):
        side.warn(f"{extra:,} series that {table.name} lacks left out.")
    shifts = (read.axis.origins[rows] - axis.origins) / axis.scale
    if (shifts < 0).any():
        raise InputError(
            f"{side.name} starts at {axis.clock.show(read.axis.origins)}, before {table.name} does, at "
            f"{axis.clock.show(axis.origins)}. Leave out its earlier rows, or give an earlier --origin."
        )
    edges = read.edges.take(rows)
    times = edges.values * (read.axis.scale / axis.scale) + np.repeat(shifts, edges.lengths)
    clock = {key: getattr(axis.timeline, key) for key in ("origins", "unit", "unit_name")}
    table.notes.append(f"stream {name!r} from {side.name} ({', '.join(dict.fromkeys(side.notes))})")
    table.doubts += side.doubts
    timeline = replace(read.axis.timeline, **clock)
    return Panel(read.counts.take(rows), Ragged(times, edges.offsets), ids=axis.ids, timeline=timeline)


def _timed(table: Table, name: str, options: TableOptions, axis: Axis, ends: np.ndarray) -> Panel:
    """They are taken to be observed for as long as the table's counts are."""
    side, own = load_side_table(options.stream_times or "", axis.clock.alike(options), axis.id_names, events=True)
    if axis.id_names and not own.id and len(axis.ids) > 1:
        raise InputError(f"{side.name} does not say which series its events belong to. Add the ids: {axis.id_names}.")
    if side.matches(STREAM):
        kept = rows_of(side, side.find(STREAM, "--stream-times"), name)
        side = replace(side, columns=[cells[kept] for cells in side.columns], rows=side.rows[kept])
    events = side_times(side, own, axis.ids, axis.clock)
    since = (events.ticks - axis.origins[events.series]) / axis.scale
    inside = (since >= 0) & (since <= ends[events.series])
    if not inside.any():
        raise InputError(f"{side.name} has no event of {name!r} in the time that {table.name} covers. Check its unit.")
    if not inside.all():
        side.warn(f"{plural(int((~inside).sum()), 'event')} outside the time that {table.name} covers left out.")
    times = events.where(inside).model_times(axis)
    _warn_of_times(events, times, ends)
    table.notes.append(f"stream {name!r} as {plural(int(inside.sum()), 'event time')} from {side.name}")
    table.doubts += side.doubts
    return Panel.from_events(times, ends, ids=axis.ids, timeline=axis.timeline)


def rows_of(table: Table, column: int, name: str) -> np.ndarray:
    """Which rows belong to a stream."""
    codes, texts = table.distinct(column)
    return np.array([fold(text) == fold(name) for text in texts])[codes]


def _warn_of_times(events: Events, times: Ragged, ends: np.ndarray) -> None:
    remedy = "Count them into intervals, and give them with --stream-counts."
    if message := tie_warning(tied_times(times), len(times.values), remedy):
        events.table.warn(message)
    every = np.sort(times.values)
    if len(every) >= _MANY_EVENTS and ends.max() - every[-1] > _LONG_SILENCE * np.diff(every).max():
        events.table.warn(
            "the events stop long before the counts do, and that is taken as a time without any. If they were no "
            "longer recorded, give --end."
        )
