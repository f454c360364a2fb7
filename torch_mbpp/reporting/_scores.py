"""The report's table of forecast scores."""

from collections.abc import Mapping
from typing import Any

from torch_mbpp.reporting._format import number
from torch_mbpp.reporting._html import Html, join, table, tag

_NAMES = {
    "model": "This model",
    "last_week": "Mean of the last 7 intervals",
    "last_week_median": "Median of the last 7 intervals",
    "seasonal_naive": "Repeat the last season",
}
_COLUMNS = {
    "smape_mean": ("sMAPE", "sMAPE is the usual miss in one interval, in percent (0 to 200)."),
    "ape_mean": (
        "APE",
        "APE is by how many percentiles a series' forecast total misses its rank among all the series.",
    ),
}
_LEAST_FOR_RANKS = 20


def scores(metrics: Mapping[str, Any]) -> Html:
    if not (scored := metrics.get("scores")):
        return join()
    heading, (own, *others) = tag("h2", "How good the forecast is"), scored.values()
    if own.get("smape_mean") is None:
        return join(heading, tag("p", "No count in the horizon is known yet. To test it, hold some out with --train."))
    keys = [key for key in _COLUMNS if key != "ape_mean" or own.get("ape_series", 0) >= _LEAST_FOR_RANKS]
    rows = [
        [_NAMES.get(name, name.replace("_", " ")), *("–" if own.get(k) is None else number(own[k]) for k in keys)]
        for name, own in scored.items()
    ]
    text = ["The forecast is compared with counts that the fit never saw, beside simple rules. Lower is better."]
    text += [_COLUMNS[key][1] for key in keys]
    parts = [tag("p", " ".join(text)), table(["Forecast", *(_COLUMNS[key][0] for key in keys)], rows)]
    if beaten := [_COLUMNS[k][0] for k in keys if any(o.get(k) is not None and o[k] < own[k] for o in others)]:
        warning = f"A simple rule forecasts these data better than the model, by {' and '.join(beaten)}."
        parts.append(tag("p", tag("b", "Warning. "), warning, kind="warning"))
    return join(heading, *parts)
