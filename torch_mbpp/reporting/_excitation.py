"""The report's account of an ``excitation`` table, whether its streams are columns or regions."""

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.reporting._draw import plain
from torch_mbpp.reporting._format import duration, label, number, percent
from torch_mbpp.reporting._html import Html, join, picture, table, tag

_LOW, _HIGH = f"{RATIO}_low", f"{RATIO}_high"
_LARGEST_MATRIX, _MOST_LINKS, _MOST_SENTENCES = 7, 12, 3
_ASSOCIATION = (
    "This is association, not proof of cause. A link says that events in one {noun} help to predict later events in "
    "another. Something that moves both, such as the season or the news, would look the same."
)


def excitation_section(excitation: pd.DataFrame, unit: str, noun: str = "stream", heading: str = "h2") -> Html:
    """Who drives whom, in words, as a picture and as a table. Several rows for a pair are summed up by their median."""
    links = _by_pair(excitation)
    if links.empty:
        return join()
    names = list(dict.fromkeys([*excitation["source"], *excitation["target"]]))
    is_small, fits = len(names) <= _LARGEST_MATRIX, int(links["fits"].max())
    between = links[links["source"] != links["target"]]
    between = between.sort_values("events" if "events" in between else RATIO, ascending=False, kind="stable")
    what = "The events that one event directly brings" + f", as the median of {fits:,} series" * (fits > 1)
    if is_small:
        unclear = "The interval of a value in brackets reaches 0" + " in most series" * (fits > 1)
        drawn = picture(partial(_draw_matrix, links=links, names=names), what, f"{what}. {unclear}.")
    else:
        caption = f"{what}, for the strongest links between {noun}s" + ", with 95% intervals." * (fits == 1)
        drawn = picture(partial(_draw_links, links=between.head(_MOST_LINKS)), what, caption, wide=True)
    shown = links if len(links) <= _MOST_LINKS else between.head(_MOST_LINKS)
    return join(
        tag(heading, "Who drives whom"),
        tag("p", " ".join(_sentences(between, unit, noun)), kind="lead"),
        tag("p", _ASSOCIATION.format(noun=noun)),
        tag("div", drawn, kind="grid") if is_small else drawn,
        _listing(shown, unit, fits),
    )


def _by_pair(excitation: pd.DataFrame) -> pd.DataFrame:
    """``clear`` is the share of the fits whose interval lies above 0."""
    fitted = excitation.dropna(subset=RATIO)
    pairs = fitted.assign(clear=fitted[_LOW] > 0, judged=fitted[_LOW].notna()).groupby(
        ["source", "target"], sort=False, observed=True
    )
    medians = pairs[[RATIO, _LOW, _HIGH, "mean_delay", *excitation.columns.intersection(["events"])]].median()
    return medians.join(pairs[["clear", "judged"]].mean()).assign(fits=pairs.size()).reset_index()


def _sentences(between: pd.DataFrame, unit: str, noun: str) -> list[str]:
    clear, sentences = between[between["clear"] > 0.5], []
    for _, link in clear.head(_MOST_SENTENCES).iterrows():
        source, target = label(str(link["source"])), label(str(link["target"]))
        doubt = f"95% interval {number(link[_LOW])} to {number(link[_HIGH])}"
        if link["fits"] > 1:
            doubt = f"the median; clearly above 0 in {percent(link['clear'])} of the series"
        delay = f", on average {duration(link['mean_delay'], unit)} later" if math.isfinite(link["mean_delay"]) else ""
        sentences.append(
            f"“{source}” drives “{target}”: each event in the first is followed by about {number(link[RATIO])} more "
            f"in the second ({doubt}){delay}."
        )
    most = " in most series" * bool((between["fits"] > 1).any())
    if "events" in between and not clear.empty:
        sentences.append(
            "Links are in order of the events that they carry. All follow from the graph and a few common parameters, "
            "so none is proved by itself."
        )
    elif len(clear) > _MOST_SENTENCES:
        sentences.append(f"In all, {len(clear):,} of {len(between):,} links are clearly above 0{most}.")
    elif clear.empty:
        sentences.append(f"No {noun} clearly drives another{most}. That does not show that none does.")
        if (certainty := (between[RATIO] / between[_HIGH]).fillna(0)).any():
            link = between.loc[certainty.idxmax()]
            ends = label(str(link["source"])), label(str(link["target"]))
            sentences.append("The strongest sign is of a link from “{}” to “{}”.".format(*ends))
    elif len(clear) < len(between):
        sentences.append(f"No other link between {noun}s is clearly above 0{most}.")
    return sentences


def _listing(links: pd.DataFrame, unit: str, fits: int) -> Html:
    rows = []
    for _, link in links.iterrows():
        doubt = f"{number(link[_LOW])} to {number(link[_HIGH])}" if link["judged"] else "none: fixed or at a limit"
        delay = duration(link["mean_delay"], unit) if math.isfinite(link["mean_delay"]) else number(link["mean_delay"])
        ends = label(str(link["source"])), label(str(link["target"]))
        rows.append([*ends, number(link[RATIO]), doubt if fits == 1 else percent(link["clear"]), delay])
    doubt_header = "95% interval" if fits == 1 else "Series with it clearly above 0"
    return table(["From", "To", "Events per event", doubt_header, "Mean delay"], rows)


def _draw_matrix(ax: Axes, links: pd.DataFrame, names: list[str]) -> None:
    """Shades stop at 1, since a small stream may bring hundreds of events in a large one."""
    shades = np.zeros((len(names), len(names)))
    for _, link in links.iterrows():
        row, column = names.index(link["source"]), names.index(link["target"])
        shades[row, column] = shade = min(link[RATIO], 1) ** 0.5
        text = number(float(f"{link[RATIO]:.2g}"))
        text = f"({text})" if link["judged"] and link["clear"] <= 0.5 else text
        size = "medium" if len(names) < 5 else "xx-small"
        ax.text(column, row, text, ha="center", va="center", color="white" if shade > 0.6 else "black", size=size)
    ax.pcolormesh(*[np.arange(len(names) + 1) - 0.5] * 2, shades, cmap="Blues", vmin=0, vmax=1.1, ec="white", lw=1)
    short = [plain(label(str(name), 16 if len(names) < 4 else 7)) for name in names]
    ax.set_xticks(range(len(names)), short, size="small")
    if len(names) < 3:
        ax.set_yticks(range(len(names)), short, size="small", rotation=90, va="center")
    else:
        ax.set_yticks(range(len(names)), [plain(label(str(name), 8)) for name in names], size="small")
    ax.set(xlabel="to", ylim=(len(names) - 0.5, -0.5))
    ax.text(0, 1.02, "from", transform=ax.transAxes, ha="right")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _draw_links(ax: Axes, links: pd.DataFrame) -> None:
    places, values = np.arange(len(links)), links[RATIO].to_numpy()
    ax.barh(places, values, color="#0072b2", alpha=0.3)
    if (links["fits"] == 1).all():
        ax.hlines(places + 0.4, links[_LOW], links[_HIGH].clip(upper=3 * values.max(initial=0)), color="#0072b2", lw=1)
    for place, (source, target) in enumerate(zip(links["source"], links["target"], strict=True)):
        text = plain(f" {label(str(source), 20)} → {label(str(target), 20)}")
        ax.text(0, place, text, va="center", size="small")
    ax.set(yticks=[], xlim=(0, None), ylim=(len(links) - 0.4, -0.6), xlabel="events per event")
