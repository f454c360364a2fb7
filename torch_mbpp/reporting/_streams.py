"""The report on several streams, from the tables of its run."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from torch_mbpp.data import Panel
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.reporting import _overview, _sections, _wording
from torch_mbpp.reporting._common import in_common
from torch_mbpp.reporting._draw import plain
from torch_mbpp.reporting._excitation import excitation_section
from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._frames import shown_counts
from torch_mbpp.reporting._html import Html, join, picture, table, tag, warning
from torch_mbpp.reporting._scores import scores
from torch_mbpp.reporting._traces import Counts, Trace

TERMS = {
    "Stream": "One kind of event within a series, such as the views or the shares of a video.",
    "Spectral radius": (
        "By how much each generation of events is larger than the last, over all the streams together. Below 1 every "
        "chain dies out. One link may exceed 1 all the same, as when one share brings many views."
    ),
}
_ORIGINS = {"outside": ("from outside", "#e69f00"), "own": ("own", "#0072b2"), "others": ("other streams", "#009e73")}
_IN_FULL, _MOST_STREAMS = 3, 8


def streams_body(
    result: FitResult | None, panel: Panel, train: int | None, folder: Path, metrics: Mapping[str, Any]
) -> Html:
    """Without a ``result``, the forecasts alone."""
    pictures = _counts(panel, train, folder)
    accuracy = [scores(own, name) for name, own in list(metrics.get("streams", {}).items())[:_MOST_STREAMS]]
    if result is None:
        return join(pictures, *accuracy)
    excitation, split = (pd.read_parquet(folder / f"{name}.parquet") for name in ("excitation", "split"))
    unit = panel.timeline.unit_name
    if len(result) > 1:
        findings = [_radii(result), excitation_section(excitation, unit), _split(split)]
        rest = [in_common(result), _overview.checks(result), _overview.statuses(result), _overview.listing(result)]
    elif excitation[RATIO].isna().all():
        findings, rest = [warning(_wording.STATUS[result.status[0]])], []
    else:
        findings = [_radius(result), excitation_section(excitation, unit), _split(split)]
        rest = [_estimates(result), _sections.checks(result, 0, np.arange(len(panel)), pictures=False)]
    return join(tag("h2", "Findings"), *findings, pictures, _one_step(metrics), *accuracy, *rest)


def _radius(result: FitResult) -> Html:
    radius = result.estimates[RATIO]
    value, low, high = (part[0].item() for part in (radius.value, radius.low, radius.high))
    text = f"Over all the streams, each generation of events is about {value:.2f} times the last: the spectral radius"
    text += f" (95% interval {low:.2f} to {high:.2f})." if math.isfinite(high) else "."
    if _has_factors(result):
        text += " That, and each link below, is before the factors that raise and lower them over time."
    elif high < 1:
        text += " So every chain of events dies out."
    elif low > 1:
        text += " So a chain of events can grow without end."
    return join(tag("p", text, kind="lead"), *map(warning, result.warnings[0]))


def _has_factors(result: FitResult) -> bool:
    return any(getattr(part, "branching", None) is not None for part in result.model.parametrised_parts())


def _radii(result: FitResult) -> Html:
    radii = result.branching_ratio[result.branching_ratio.isfinite()]
    if not len(radii):
        return warning("No series could be fitted.")
    low, median, high = (radii.quantile(share).item() for share in (0.1, 0.5, 0.9))
    text = (
        f"In the median series, each generation of events is {median:.2f} times the last, over all the streams: the "
        f"spectral radius. In eight series of ten it lies between {low:.2f} and {high:.2f}."
    )
    text += " That is before the factors that raise and lower it over time." * _has_factors(result)
    warned = pd.Series([message for messages in result.warnings for message in messages]).value_counts()
    doubts = (warning(f"For {count:,} of {len(result):,} series: {message}") for message, count in warned.items())
    return join(tag("p", text, kind="lead"), *doubts)


def _split(split: pd.DataFrame) -> Html:
    shares = split.groupby("stream", sort=False)[list(_ORIGINS)].mean().dropna().head(_MOST_STREAMS)
    if shares.empty:
        return join()
    caption = "Each stream's events: from outside, offspring of its own earlier events, and offspring of the others'."
    caption += " Shares are means over the series." * (split["id"].nunique() > 1)
    rows = [[label(str(name)), *map(percent, own)] for name, own in shares.iterrows()]
    parts = (
        picture(partial(_draw_split, shares=shares), caption, caption),
        table(["Stream", "Outside", "Own", "Others"], rows),
    )
    return join(tag("h2", "Where events come from"), tag("div", *parts, kind="grid"))


def _draw_split(ax: Axes, shares: pd.DataFrame) -> None:
    places, left = np.arange(len(shares)), np.zeros(len(shares))
    for column, (name, colour) in _ORIGINS.items():
        ax.barh(places, shares[column], 0.5, left, color=colour, label=name)
        left = left + shares[column].to_numpy()
    for place, stream in enumerate(shares.index):
        ax.text(0, place - 0.27, plain(str(stream)), va="bottom", size="small")
    ax.set(yticks=[], xlim=(0, 1), ylim=(len(shares) - 0.6, -0.7))
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small", borderaxespad=0)


def _estimates(result: FitResult) -> Html:
    names = [name for name in _sections.parameter_names(result) if name != RATIO and not name.startswith("ratio_")]
    rows = [_sections.estimate_row(result, name, 0) for name in names]
    return join(tag("h2", "The other parameters"), table(["Parameter", "Estimate", "95% interval"], rows))


def _one_step(metrics: Mapping[str, Any]) -> Html:
    if not (streams := metrics.get("one_step", {}).get("streams")):
        return join()
    rows = [
        [label(name), f"{own['counts']:,}", *(number(own[key] or math.nan) for key in ("log_score", "rps"))]
        for name, own in streams.items()
    ]
    text = "Each held-out count was predicted from all the earlier ones, of every stream. Lower is better."
    return join(tag("h2", "One step ahead"), tag("p", text), table(["Stream", "Counts", "Log score", "RPS"], rows))


def _counts(panel: Panel, train: int | None, folder: Path) -> Html:
    """Of the series whose leading stream is largest."""
    stored = panel.storage.counts
    totals = np.bincount(np.repeat(np.arange(len(panel)), stored.lengths), np.nan_to_num(stored.values), len(panel))
    parts = [tag("h2", "Counts"), tag("p", "These are the largest series.") if len(panel) > _IN_FULL else join()]
    for position in np.argsort(-totals, kind="stable")[:_IN_FULL]:
        fitted, ahead = (_rows(folder / f"{name}.parquet", panel.ids[position]) for name in ("fitted", "forecast"))
        pictures = []
        for name, batch in list(panel.batch([position], train=train).streams.items())[:_MOST_STREAMS]:
            stream, shown = panel.stream(name), shown_counts(batch)
            edges, blank = shown.edges.numpy(), np.full(shown.counts.shape[1], np.nan)
            means = fitted.loc[fitted["stream"] == name, "fitted"].to_numpy(float)
            observed = shown.counts.where(shown.mask, np.nan)[0].numpy()
            times = stream.timeline.stamps(np.array([position]), edges)[0]
            past = Counts(times, observed, means if len(means) else blank, blank, blank)
            trace, future = Trace(past, blank, blank, edges[0]), _future(ahead[ahead["stream"] == name], stream)
            caption = label(name) + ", counted from its event times" * stream.has_event_times
            pictures.append(_sections.counts_picture(stream, name, trace, future, caption, wide=len(panel) == 1))
        parts += (
            pictures if len(panel) == 1 else [tag("h3", label(panel.ids[position])), tag("div", *pictures, kind="grid")]
        )
    return join(*parts)


def _rows(path: Path, series: str) -> pd.DataFrame:
    if not path.exists():
        return pd.DataFrame(columns=["stream", "fitted"])
    return pd.read_parquet(path, filters=[("id", "==", series)])


def _future(rows: pd.DataFrame, stream: Panel) -> Counts | None:
    """Event times are forecast on other intervals than they are drawn on."""
    if rows.empty or stream.has_event_times:
        return None
    return Counts(rows["time"].to_numpy(), *rows[["observed", "forecast", "q10", "q90"]].to_numpy(float).T)
