"""Warnings about counts that cover more or less time than their interval."""

import numpy as np

from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.io.tables.clock import Clock, Span
from torch_mbpp.io.tables.intervals import advance
from torch_mbpp.io.tables.table import Table
from torch_mbpp.io.tables.times import as_dates


def warn_if_gathered(table: Table, series: np.ndarray, counts: np.ndarray, options: TableOptions) -> None:
    """Counts after gaps that look like the gaps' totals, as when daily reports turn weekly."""
    if options.accumulated or options.cumulative:
        return
    start = "counts that follow {} look like totals over them, as when daily reports turn weekly. If so, give"
    missing = np.isnan(counts)
    if missing.any():
        gaps, values, own = _after_gaps(series, counts, ~missing)
        wide, single = gaps >= 3, gaps == 1
        usual = np.bincount(own, values * single) / np.maximum(np.bincount(own, single), 1)
        wide &= usual[own] > 0
        halfway = (usual[own] * (1 + gaps) / 2)[wide]
        if _weekly(gaps) or (wide.sum() >= 3 and (values[wide] > np.maximum(halfway, 5)).mean() > 0.7):
            table.warn(f"{start.format('gaps')} --accumulated.")
            return
    if (counts == 0).any():
        gaps, values, _ = _after_gaps(series, counts, counts > 0)
        if _weekly(np.where(values >= 7, gaps, 0)):
            remedy = "without --absent-rows zero" if options.absent_rows == "zero" else "with --missing-values 0"
            table.warn(f"{start.format('six zeros')} --accumulated, {remedy}.")


def _after_gaps(series: np.ndarray, counts: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each given count but a series' first: the intervals since the one before, the count, and its series."""
    at = np.flatnonzero(given)
    within = np.diff(series[at]) == 0
    return np.diff(at)[within], counts[at[1:][within]], series[at[1:][within]]


def _weekly(gaps: np.ndarray) -> bool:
    return len(gaps) >= 4 and bool(np.lib.stride_tricks.sliding_window_view(gaps == 7, 4).all(axis=1).any())


def warn_if_partial(
    table: Table, clock: Clock, span: Span, ticks: np.ndarray, origins: np.ndarray, slots: np.ndarray, flags: list[str]
) -> None:
    """Events that start late in their first interval or stop early in their last. The arrays have one entry each."""
    starts, stops = advance(origins, span, slots), advance(origins, span, slots + 1)
    phases = (ticks - starts) / (stops - starts)
    for flag in flags:
        last = flag == "--end"
        at = ticks.argmax() if last else ticks.argmin()
        others = starts != starts[at]
        # What the other intervals hold in the part that is empty here, so that quiet nights raise no doubt.
        unseen = others & ((phases > phases[at]) if last else (phases < phases[at]))
        intervals = np.ptp(starts) / (stops[at] - starts[at])
        share = unseen.sum() / max(others.sum(), 1)
        if unseen.sum() >= 3 * max(intervals, 1) and share > 0.2:
            edge = starts[at] if last else stops[at]
            value = (
                f"{as_dates(edge).astype('datetime64[s]')}{'Z' * (not clock.wall)}" if clock.dates else f"{edge:.15g}"
            )
            table.warn(
                f"the events {'stop' if last else 'start'} at {clock.show(ticks[[at]])}, so the "
                f"{'last' if last else 'first'} interval may be only partly observed, yet counts as whole. "
                f"{flag} {value} leaves it out."
            )
