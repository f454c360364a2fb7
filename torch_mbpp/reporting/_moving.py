"""The report's account of a branching ratio that moves, and of weekday effects."""

from functools import partial

import numpy as np
import pandas as pd

from torch_mbpp.inference import FitResult
from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.observations import Backlog, Weekday
from torch_mbpp.reporting import _draw
from torch_mbpp.reporting._format import label
from torch_mbpp.reporting._html import Html, join, picture, tag, warning
from torch_mbpp.reporting._traces import path_of

_MOST_SERIES = 4
_CAPTION = (
    "The branching ratio over time, with its 95% band. Above the line at 1, each generation of events is larger than "
    "the last. The thick line also uses later counts; the thin one shows what the counts up to each time said."
)


def findings(result: FitResult, row: int, position: int) -> Html:
    """In place of one number for the whole period."""
    path = path_of(result, position)
    last, ratio = path.iloc[-1], result.branching_ratio[row].item()
    above, below = (path[f"{RATIO}_low"] > 1).mean(), (path[f"{RATIO}_high"] < 1).mean()
    # Series that share their parameters still have a path each.
    where = f" in the first series, {label(result.data.ids[position])}" if (result.rows == row).sum() > 1 else ""
    text = (
        f"The branching ratio moves. At the end{where}, each event directly triggers about {last[RATIO]:.2f} others "
        f"(95% interval {last[f'{RATIO}_low']:.2f} to {last[f'{RATIO}_high']:.2f}). It was clearly above 1 for "
        f"{above:.0%} of the time and clearly below for {below:.0%}; its mean over all events is {ratio:.2f}."
    )
    return join(tag("p", text, kind="lead"), *map(warning, result.warnings[row]), _ratio(result, path, _CAPTION, True))


def largest(result: FitResult) -> Html:
    """The ratio over time of the series with the most events."""
    if result.model.branching is None:
        return join()
    table = result.trajectory()
    totals = (table["offspring"] + table["background"]).groupby(table["id"], sort=False).sum()
    names = totals[totals > 0].nlargest(_MOST_SERIES).index
    pictures = [_ratio(result, table[table["id"] == name], label(name), False) for name in names]
    text = f"{_CAPTION} These are the largest series; elsewhere on this page, a ratio is the mean over all its events."
    return join(tag("h2", "The branching ratio over time"), tag("p", text), tag("div", *pictures, kind="grid"))


def weekdays(result: FitResult, row: int) -> Html:
    factors = weekday_factors(result, row)
    if not factors:
        return join()
    caption = "How many events are reported on each day of the week, against the average day."
    drawn = picture(partial(_draw.draw_weekdays, factors=factors), caption, caption)
    return join(tag("h3", "The week in the reports"), tag("div", drawn, kind="grid"))


def weekday_factors(result: FitResult, row: int) -> dict[str, float]:
    """Empty for a model without them."""
    for part in result.model.parametrised_parts():
        if isinstance(part, Weekday | Backlog):
            by_row = {day: factor.detach().cpu().numpy() for day, factor in part.factors().items()}
            return {day: float(np.broadcast_to(factor, len(result))[row]) for day, factor in by_row.items()}
    return {}


def _ratio(result: FitResult, path: pd.DataFrame, caption: str, wide: bool) -> Html:
    draw = partial(_draw.draw_ratio, timeline=result.data.timeline, path=path)
    return picture(draw, "The branching ratio over time", caption, wide=wide)
