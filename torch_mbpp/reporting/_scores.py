"""The report's account of how good the forecast is."""

from collections.abc import Mapping
from typing import Any

from torch_mbpp.forecasting.predictive import left_out_message
from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._html import Html, join, table, tag, warning
from torch_mbpp.reporting.summary import against_flat

_NAMES = {
    "model": "This model",
    "flat": "A flat line at the last count",
    "last_week": "Mean of the last 7 intervals",
    "scaled_median": "Scaled median of the last 7 intervals",
    "seasonal_naive": "Repeat the last season",
}
_COLUMNS = {
    "smape_mean": ("sMAPE", "sMAPE is the usual miss in one interval, in percent (0 to 200)."),
    "ape_mean": (
        "APE",
        "APE is by how many percentiles a series' forecast total misses its rank among all the series.",
    ),
}
_PROPER = {"wis": "WIS", "rps": "RPS", "log_score": "Log score"} | {
    f"coverage_{share}": f"In the {share}% range" for share in (50, 80, 95)
}
_LEAST_FOR_RANKS = 20


def scores(metrics: Mapping[str, Any], stream: str = "") -> Html:
    if not metrics.get("scores"):
        return join()
    drivers = metrics.get("future_drivers")
    assumed = tag("p", f"Drivers over the horizon: {drivers}.") if drivers else join()
    heading = tag("h2", f"How good the forecast of {label(stream)} is" if stream else "How good the forecast is")
    if tested := metrics.get("splits", {}).get("test"):
        heading = join(heading, tag("p", f"Scores are of the {tested:,} series that were set aside for testing."))
    if blend := metrics.get("blend"):
        heading = join(heading, tag("p", blend["in_words"]) if blend["beats_flat"] else warning(blend["in_words"]))
    if metrics.get("what_if"):
        return join(heading, tag("p", "This forecast is a what-if, so it is not scored."), assumed)
    return join(
        heading,
        _proper(metrics.get("proper_scores")),
        _comparison(metrics["scores"]),
        _ranges(metrics.get("intervals", {}), "validation series" if "splits" in metrics else "earlier counts"),
        assumed,
    )


def _proper(scored: Mapping[str, Mapping[str, float | None]] | None) -> Html:
    if not scored:
        return join()
    rows = [
        [
            _NAMES[name],
            *("∞" if (x := row[k]) is None else percent(x) if "coverage" in k else number(x) for k in _PROPER),
        ]
        for name, row in scored.items()
    ]
    verdict, lost = against_flat(scored)
    text = (
        "These scores judge the ranges too, on counts that the fit never saw. Lower is better. The weighted interval "
        "score (WIS) and the ranked probability score (RPS) are misses in counts; the log score is the surprise at "
        "each count."
    )
    return join(
        warning(verdict) if lost else tag("p", verdict), tag("p", text), table(["Forecast", *_PROPER.values()], rows)
    )


def _comparison(scored: Mapping[str, Mapping[str, Any]]) -> Html:
    own, *others = scored.values()
    if own.get("smape_mean") is None:
        return tag("p", "The forecast is not scored, because no known counts were held out to test it on.")
    keys = [key for key in _COLUMNS if key != "ape_mean" or own.get("ape_series", 0) >= _LEAST_FOR_RANKS]
    rows = [
        [_NAMES.get(name, name.replace("_", " ")), *("–" if row.get(k) is None else number(row[k]) for k in keys)]
        for name, row in scored.items()
    ]
    text = ["The forecast itself is compared with the same counts, beside simple rules. Lower is better."]
    text += [_COLUMNS[key][1] for key in keys]
    parts = [tag("p", " ".join(text)), table(["Forecast", *(_COLUMNS[key][0] for key in keys)], rows)]
    if beaten := [_COLUMNS[k][0] for k in keys if any(o.get(k) is not None and o[k] < own[k] for o in others)]:
        parts.append(warning(f"A simple rule forecasts these data better than the model, by {' and '.join(beaten)}."))
    return join(*parts)


def _ranges(intervals: Mapping[str, Any], held_out: str) -> Html:
    parts = []
    if intervals.get("held_out_forecasts") == 0:
        parts.append(warning("The 80% range is a guess: the data are too short to test forecasts on earlier counts."))
    elif intervals and intervals["held_out_forecasts"] is None:
        parts.append(tag("p", "The 80% range comes from sample paths, and holds only as far as the model does."))
    elif intervals:
        parts.append(tag("p", f"The 80% range comes from the errors of trial forecasts on {held_out}."))
    if outside := intervals.get("forecasts_outside"):
        parts.append(warning(left_out_message(outside, intervals["forecasts"])))
    if (share := intervals.get("coverage_80")) is not None:
        text = f"The 80% range held {percent(share)} of the counts in the horizon."
        parts.append(warning(f"{text} It is too narrow here.") if share < 0.6 else tag("p", text))
    return join(*parts)
