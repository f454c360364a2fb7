"""The rows before ``--origin``, as counts on intervals as wide as each series' first."""

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data.ragged import Ragged
from torch_mbpp.io.tables.intervals import Intervals
from torch_mbpp.io.tables.spacing import Rows

_MOST_INTERVALS = 2000


def past_of(
    rows: Rows, grid: Intervals, columns: list[np.ndarray], edges: Ragged, options: TableOptions
) -> list[Ragged]:
    """The counts before the origin, and the immigrants if there are any; nothing if no series has such counts."""
    # A file of immigrants' times is cut at the origin, and counts without their immigrants would mislead.
    if grid.spans is None or options.immigrant_times is not None:
        return []
    if options.count_includes_immigrants and len(columns) > 1:
        columns = [(columns[0] - columns[1]).clip(0), columns[1]]
    if options.cumulative:
        # A first total may have gathered over any time.
        firsts = [np.flatnonzero(~np.isnan(own)) for own in columns]
        firsts = [seen[np.diff(rows.series[seen], prepend=-1) > 0] for seen in firsts]
        columns = [np.where(np.isin(np.arange(len(x)), at), np.nan, x) for x, at in zip(columns, firsts, strict=True)]
    rules = options.cumulative or options.accumulated, options.absent_rows == "zero"
    widths = edges.values[edges.offsets[:-1] + 1]
    past = [_earlier_counts(rows.series, grid.spans, counts, widths, *rules) for counts in columns]
    if not len(past[0].values):
        return []
    rows.table.notes.append("rows before the origin kept as a past for --mid-stream")
    return past


def _earlier_counts(
    series: np.ndarray, spans: np.ndarray, counts: np.ndarray, widths: np.ndarray, gathers: bool, absent_is_zero: bool
) -> Ragged:
    """Oldest first, and NaN where nothing is known.

    Args:
        series: Each row's, in order.
        spans: ``(2, rows)``, where each row's interval starts and ends in model time.
        counts: Each row's.
        widths: One for each series.
        gathers: A count includes the missing ones before it.
        absent_is_zero: Nothing happened where there is no row.
    """
    early = spans[1] <= 1e-9 * widths[series]
    cuts = np.searchsorted(series[early], np.arange(1, len(widths)))
    parts = np.split(np.vstack([spans, counts])[:, early], cuts, axis=1)
    cells = [_on_cells(part, width, gathers, absent_is_zero) for part, width in zip(parts, widths, strict=True)]
    return Ragged.from_lengths(np.concatenate(cells), np.array([len(own) for own in cells]))


def _on_cells(rows: np.ndarray, width: float, gathers: bool, absent_is_zero: bool) -> np.ndarray:
    is_blank = np.isnan(rows[2])
    if is_blank.all():
        return np.empty(0)
    starts, ends, counts = rows[:, ~is_blank]
    if gathers and not absent_is_zero:
        starts = np.append(starts[0], ends[:-1])
    edges = width * np.arange(-min(np.ceil(-starts[0] / width - 1e-6), _MOST_INTERVALS), 1)

    def spread(starts: np.ndarray, ends: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        totals = np.cumsum(amounts)
        times, levels = np.stack([starts, ends], 1).ravel(), np.stack([totals - amounts, totals], 1).ravel()
        return np.diff(np.interp(edges, np.maximum.accumulate(times), levels)).clip(0) if len(times) else 0 * edges[1:]

    first, last = rows[:2, is_blank]
    known = width - spread(first, last, last - first) if absent_is_zero else spread(starts, ends, ends - starts)
    return spread(starts, ends, counts) * width / np.where(known > 1e-6 * width, known, np.nan)
