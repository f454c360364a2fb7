"""Drawing on Matplotlib axes. The public plots and the report both end here."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from torch_mbpp.data import Panel
from torch_mbpp.data.timeline import Timeline, find_zone
from torch_mbpp.inference.checks import BINS
from torch_mbpp.reporting._format import duration, label, number, tick
from torch_mbpp.reporting._traces import Counts, KernelCurve, Trace

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_FITTED, _FORECAST, _OUTSIDE, _OBSERVED = "#0072b2", "#d55e00", "#e69f00", "#333333"
_MOST_POINTS = 1500


def plain(text: str) -> str:
    """Matplotlib would read what lies between two dollar signs as a formula."""
    return label(text).replace("$", r"\$")


def draw_counts(ax: Axes, panel: Panel, trace: Trace, ahead: Counts | None = None) -> None:
    stretches = [(trace.counts, _FITTED, "fitted")] + ([] if ahead is None else [(ahead, _FORECAST, "forecast")])
    total = sum(len(counts.times) for counts, _, _ in stretches)
    run = -(-total // _MOST_POINTS)
    for counts, colour, name in stretches:
        counts = _thinned(counts, run)
        x, size = _positions(counts.times), 3.0 if total < 200 else 1.8
        ax.plot(x, counts.observed, "o", color=_OBSERVED, ms=size, mew=0, label="observed" * (name == "fitted"))
        if np.isfinite(counts.expected).any():
            ax.plot(x, counts.expected, color=colour, lw=1.3, marker="D" if len(x) == 1 else "", ms=4, label=name)
        if np.isfinite(counts.high).any():
            title = "80% range" if name == stretches[-1][2] else ""
            if len(x) == 1:
                ax.vlines(x, counts.low, counts.high, color=colour, alpha=0.25, lw=5, label=title)
            else:
                ax.fill_between(x, counts.low, counts.high, color=colour, alpha=0.22, lw=0, label=title)
    seen = np.concatenate([counts.observed for counts, _, _ in stretches])
    # A forecast that explodes must not flatten the data.
    if (peak := np.nanmax(seen, initial=0)) > 0 and ax.get_ylim()[1] > 4 * peak:
        ax.set_ylim(top=4 * peak)
    _finish_counts(ax, panel, trace, run)
    if ahead is not None and peak > 100 and 0 < np.median(ahead.expected) < peak / 15:
        # Beside such a peak the forecast would be a flat line at 0.
        lowest = np.nanmin(np.concatenate([seen, ahead.expected, ahead.low]))
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set(ylim=(lowest / 1.5 if lowest >= 1 else -0.2, 1.5 * peak), ylabel=f"{ax.get_ylabel()} (log)")
        ax.yaxis.set_major_formatter(tick)


def draw_sources(ax: Axes, panel: Panel, trace: Trace) -> None:
    run = -(-len(trace.outside) // _MOST_POINTS)
    x = _positions(trace.counts.times[::run])
    parts = _means(trace.outside, run), _means(trace.excited, run)
    ax.stackplot(x, *parts, colors=(_OUTSIDE, _FITTED), labels=("from outside", "self-excited"), lw=0, alpha=0.85)
    _finish_counts(ax, panel, trace, run)


def draw_ratio(ax: Axes, timeline: Timeline, path: pd.DataFrame) -> None:
    """``path`` is one series' rows of a trajectory."""
    x, ratio = _positions(path["time"].to_numpy()), path["branching_ratio"]
    low, high = path["branching_ratio_low"], path["branching_ratio_high"]
    ax.fill_between(x, low, high, color=_FITTED, alpha=0.22, lw=0, label="95% band")
    ax.plot(x, path["branching_ratio_realtime"], color=_FORECAST, lw=0.5, label="as seen then")
    ax.plot(x, ratio, color=_FITTED, lw=1.4, label="with hindsight")
    ax.axhline(1, color=_OBSERVED, lw=0.8, ls="--")
    # Where there are few events the band is vast, and must not flatten the rest.
    top = max(1.25, high.where(high < 2 * low, 0).max(), min(high.median(), 5))
    ax.set(ylim=(0, 1.04 * top), ylabel="branching ratio")
    ax.locator_params(axis="y", nbins=5)
    _time_axis(ax, timeline)
    _legend(ax)


def draw_growth(
    ax: Axes, timeline: Timeline, before: np.ndarray, seen: np.ndarray, after: np.ndarray, band: np.ndarray
) -> None:
    """Running totals: those ``seen``, and the forecast's ``band`` ``(times, 3)`` of q10, q50 and q90."""
    highest = max(seen[-1], band[:, :2][np.isfinite(band[:, :2])].max(initial=0))
    # A range without an upper limit runs off the top.
    top = min(np.nanmax(band, initial=highest), seen[0] + 3 * max(highest - seen[0], 1))
    low, middle, high = np.minimum(band, 2 * top).T
    ax.plot(_positions(before), seen, color=_OBSERVED, lw=1.3, label="observed")
    ax.plot(_positions(after), middle, color=_FORECAST, lw=1.3, label="forecast")
    ax.fill_between(_positions(after), low, high, color=_FORECAST, alpha=0.22, lw=0, label="80% range")
    ax.set(ylim=(seen[0] - 0.02 * (top - seen[0]), top + 0.04 * max(top - seen[0], 1)), ylabel="events so far")
    ax.locator_params(axis="y", nbins=5)
    ax.yaxis.set_major_formatter(tick)
    _time_axis(ax, timeline)
    _legend(ax)


def draw_weekdays(ax: Axes, factors: dict[str, float]) -> None:
    days, values = [day[:3].capitalize() if day.isalpha() else day[-1] for day in factors], list(factors.values())
    bars = ax.bar(days, np.subtract(values, 1), bottom=1, color=_FITTED, alpha=0.85)
    ax.bar_label(bars, [f"{value:.2f}" for value in values], fontsize="small", padding=2)
    ax.axhline(1, color=_OBSERVED, lw=0.8)
    reach = 1.3 * max(0.05, *(abs(value - 1) for value in values))
    ax.set(ylim=(max(1 - reach, -0.2 * reach), 1 + reach), ylabel="times the average day")
    ax.locator_params(axis="y", nbins=5)


def draw_kernel(ax: Axes, curve: KernelCurve, unit: str) -> None:
    ax.plot(curve.delays, curve.density, color=_FITTED)
    if curve.logarithmic:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(ticker.LogLocator(numticks=5))
            axis.set_major_formatter(tick)
            axis.set_minor_locator(ticker.NullLocator())
    else:
        ax.fill_between(curve.delays, curve.density, color=_FITTED, alpha=0.15, lw=0)
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.locator_params(nbins=5)
        ax.yaxis.set_major_formatter(tick)
    if curve.median <= curve.delays[-1]:
        ax.axvline(curve.median, color=_OBSERVED, ls=":", lw=1, label=plain(f"half by {duration(curve.median, unit)}"))
        _legend(ax)
    ax.set(xlabel=plain(f"{unit}s after an event"), ylabel=plain(f"triggered per {unit}"))


def draw_autocorrelation(ax: Axes, correlations: np.ndarray, observations: int) -> None:
    chance = 1.96 / max(observations, 1) ** 0.5
    ax.axhspan(-chance, chance, color="0.88", lw=0, label="expected by chance")
    ax.vlines(np.arange(1, len(correlations) + 1), 0, correlations, color=_FITTED, lw=7)
    ax.axhline(0, color=_OBSERVED, lw=0.8)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    ax.locator_params(axis="y", nbins=4)
    ax.set(xlim=(0.4, len(correlations) + 0.6), xlabel="steps apart", ylabel="correlation of errors")
    _legend(ax)


def draw_pit(ax: Axes, values: np.ndarray) -> None:
    counts, edges = np.histogram(values[np.isfinite(values)], BINS, (0, 1))
    ax.stairs(counts / max(counts.sum(), 1), edges, fill=True, color=_FITTED, alpha=0.85)
    ax.axhline(1 / BINS, color=_OBSERVED, ls="--", lw=1, label="if the model holds")
    ax.locator_params(nbins=4)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    ax.set(xlim=(0, 1), xlabel="percentile within the model's range", ylabel="share of observations")
    _legend(ax)


def draw_histogram(ax: Axes, values: np.ndarray, name: str) -> None:
    """On a logarithmic axis if the values span magnitudes. The legend counts what lies off the axis."""
    values = values[np.isfinite(values)]
    ax.set(xlabel=plain(name), ylabel="fits")
    if not len(values):
        return
    positive = values[values > 0]
    logarithmic = len(positive) > 1 and values.min() >= 0 and _spans_magnitudes(positive)
    shown = positive if logarithmic else values
    low, high = np.quantile(shown, [0.01, 0.99]) if len(shown) > 100 else (shown.min(), shown.max())
    if high - low <= 1e-9 * abs(high):
        low, high = (0.9 * low, 1.1 * high) if low > 0 else (low - 0.5, high + 0.5)
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, int(np.clip(2 * len(shown) ** 0.5, 8, 40)))
    counts, _ = np.histogram(shown, edges)
    ax.stairs(counts, edges, fill=True, color=_FITTED, alpha=0.85)
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(ticker.LogLocator(numticks=5))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    else:
        ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(tick)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    ax.yaxis.set_major_formatter(tick)
    median, zeros = np.median(values), len(values) - len(shown)
    ax.axvline(np.clip(median, low, high), color=_OBSERVED, ls=":", lw=1, label=f"median {number(median)}")
    hidden = {"at 0": zeros, "extreme": len(shown) - counts.sum()}
    if text := ", ".join(f"{count:,} {kind}" for kind, count in hidden.items() if count):
        ax.plot([], [], " ", label=f"not shown: {text}")
    _legend(ax)


def _spans_magnitudes(positive: np.ndarray) -> bool:
    median, high = np.quantile(positive, [0.5, 0.99])
    return bool(high > 12 * median)


def _finish_counts(ax: Axes, panel: Panel, trace: Trace, run: int) -> None:
    widths, timeline = np.diff(trace.edges), panel.timeline
    per = "interval"
    if len(widths) and np.allclose(widths, widths[0]):
        per = duration(widths[0], timeline.unit_name).removeprefix("1 ")
    if timeline.months:
        per = {1: "month", 3: "quarter", 12: "year"}.get(timeline.months, f"{timeline.months} months")
    ax.set_ylabel(plain(f"count per {per}" + (f", mean of {run:,}" if run > 1 else "")))
    ax.set_ylim(bottom=-0.02 * max(ax.get_ylim()[1], 0.1), top=max(ax.get_ylim()[1], 0.1))
    ax.locator_params(axis="y", nbins=5)
    ax.yaxis.set_major_formatter(tick)
    _time_axis(ax, timeline)
    _legend(ax)


def _time_axis(ax: Axes, timeline: Timeline) -> None:
    if not isinstance(timeline.unit, np.timedelta64):
        ax.locator_params(axis="x", nbins=6)
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 7))
        ax.set_xlabel("time" if timeline.unit_name == "time unit" else plain(timeline.unit_name))
        return
    zone = find_zone(timeline.zone or "UTC")
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
    ax.xaxis_date(zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    ax.set_xlabel(plain(timeline.zone or ""))


def _legend(ax: Axes) -> None:
    """Above the axes, where it hides no data."""
    spacing = {"borderaxespad": 0, "columnspacing": 0.9, "handlelength": 1.1, "handletextpad": 0.4}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small", **spacing)


def _positions(times: np.ndarray) -> np.ndarray:
    return times if times.dtype.kind in "fiu" else dates.date2num(times)


def _thinned(counts: Counts, run: int) -> Counts:
    """Means of ``run`` intervals each. The band of single counts does not apply to them."""
    if run == 1:
        return counts
    expected = _means(counts.expected, run)
    thin = replace(counts, times=counts.times[::run], observed=_means(counts.observed, run), expected=expected)
    return replace(thin, low=expected * np.nan, high=expected * np.nan)


def _means(values: np.ndarray, run: int) -> np.ndarray:
    known, starts = np.isfinite(values), np.arange(0, len(values), run)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(known.astype(int), starts)
