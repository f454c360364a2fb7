"""The few lines that a run prints."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyarrow import parquet

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.data import Panel
from torch_mbpp.io.tables.table import WARNING_MARK
from torch_mbpp.reporting._format import label, number
from torch_mbpp.reporting._one_step import one_step_line

_FEW = 3
_UNSCORED = "No count in the horizon was observed, so the forecast is not scored. Hold some out with --train."
_NAMES = {
    "model": "MBPP",
    "last_week": "repeat last week",
    "scaled_median": "scaled last-week median",
    "seasonal_naive": "seasonal naive",
    "hip": "HIP",
    "flat": "flat line",
}
_COLUMNS = {
    "ape_mean": "mean APE",
    "ape_median": "median APE",
    "smape_mean": "mean sMAPE",
}
_BACKTEST_COLUMNS = {
    "ape": "APE",
    "smape": "sMAPE",
    "mase": "MASE",
    "quantile_score": "quantiles",
    "coverage": "counts in",
    "total_coverage": "totals in",
}
_PROPER_COLUMNS = {
    "wis": "WIS",
    "wis_log": "on logs",
    "log_score": "log score",
    "rps": "RPS",
    "coverage_50": "in 50%",
    "coverage_95": "in 95%",
}


def reading_line(panel: Panel) -> str:
    """Without the reader's warnings, which have already been shown."""
    return panel.description.partition(WARNING_MARK)[0]


def model_line(model: ModelOptions, scenario: str, streams: int = 0) -> str:
    process = "Hawkes process" if model.process == "hawkes" else f"MBPP by {model.method}"
    outside = "observed immigrants" if scenario not in "AD" else f"background {model.background}"
    if scenario not in "AD" and model.background != "none":
        outside += f" and background {model.background}"
    kernel = f"{model.kernel} kernel"
    if known := model.generation_time:
        shape = "by lag" if "weights" in known else f"of mean {known['mean']:g} and sd {known['sd']:g} time units"
        kernel = f"known generation time {shape}"
    if model.mark_kind:
        kernel += f", marks taken as {model.mark_kind}s"
    linked = {"shared": model.shared, "pooled": model.pooled, "a prior for": list(model.priors)}
    links = "".join(f"; {kind} {', '.join(names)}" for kind, names in linked.items() if names)
    process = f"{streams} coupled streams" if streams else f"Scenario {scenario}: {process}"
    return f"{process}, {kernel}, {outside}, loss {model.loss}{links}."


def result_lines(metrics: dict[str, Any], folder: Path, remarks: list[str], estimates: list[str]) -> list[str]:
    """The forecast, if there is one, and then the fit. ``folder`` holds the tables."""
    forecast = _forecast_lines(metrics, folder) if "intervals" in metrics else []
    lines = [line for line in (*forecast, *remarks, one_step_line(metrics)) if line]
    if not (forecast or any(remarks)):
        return [*estimates, *lines]
    return [*lines, "\n" + "\n".join(estimates)] if estimates else lines


def method_lines(metrics: dict[str, Any], has_warned: bool = False) -> list[str]:
    """``has_warned`` says that the fit has told of the driver values that it filled in."""
    lines = []
    if intervals := metrics.get("intervals"):
        where = "of validation series" if metrics.get("splits") else "held out inside the training window"
        if (cases := intervals["held_out_forecasts"]) is None:
            basis = f"come from sample paths of the {'blend' if 'blend' in metrics else 'model'}"
        elif cases:
            basis = f"are calibrated on {cases:,} forecasts {where}"
        else:
            basis = "are a guess from each series' volatility: too little could be held out to calibrate them"
        lines.append(f"Forecast rule: {metrics['forecast_rule']}. Intervals {basis}.")
        lines += [metrics["blend"]["in_words"]] if "blend" in metrics else []
        lines += [f"Future drivers: {metrics['future_drivers']}."] if metrics["future_drivers"] else []
    missing = metrics["missing_drivers"]
    before, ahead = missing["filled_in_training"], missing["filled_in_horizon"]
    if has_warned and before:
        lines += [f"Another {ahead:,} driver values were filled in over the horizon."] * bool(ahead)
    elif missing["series"]:
        lines.append(
            f"Filled missing driver values in {missing['series']:,} series by the policy {missing['policy']}: "
            f"{before:,} in training, {ahead:,} in the horizon."
        )
    return lines


def _forecast_lines(metrics: dict[str, Any], folder: Path) -> list[str]:
    lines, splits = _totals_lines(folder, is_scored=bool(metrics.get("proper_scores"))), metrics.get("splits")
    if metrics["what_if"]:
        lines.append("A what-if is not scored.")
    elif splits and not splits.keys() & {"test", "new"}:
        lines.append("No series was set aside with --test, so nothing is scored.")
    else:
        parts = {name: _accuracy_lines(own) for name, own in metrics.get("streams", {"": metrics}).items()}
        scored = [line for name, own in parts.items() if own for line in [f"Stream {name}:"] * bool(name) + own]
        if splits and "test" in splits:
            scored.append(f"Scores are of the {splits['test']:,} test series alone.")
        lines = [*scored, *lines] if any(parts.values()) else [*lines, _UNSCORED]
    if metrics["series_without_forecast"]:
        lines.append(f"{metrics['series_without_forecast']:,} series have no forecast: no counts, or a failed fit.")
    if "streams" in metrics:
        lines.append("  Note: Joint forecasts assume steady links and backgrounds. Where the counts have a trend, as")
        lines.append("    views do, each stream alone forecasts far better. Compare the two with --train.")
    return lines


def _totals_lines(folder: Path, is_scored: bool) -> list[str]:
    """Each total over the horizon, if there are few."""
    path = folder / "totals.parquet"
    if (count := parquet.read_metadata(path).num_rows) > _FEW:
        return [f"{count:,} forecasts are in forecast.csv, and their totals over the horizon in totals.csv."] * (
            not is_scored
        )
    lines = []
    for row in parquet.read_table(path).to_pylist():
        if all(row[key] is not None and math.isfinite(row[key]) for key in ("forecast", "q10", "q90")):
            whose = f" for {label(row.get('stream') or row['id'])}" * (count > 1)
            total, low, high = (number(row[key]) for key in ("forecast", "q10", "q90"))
            lines.append(f"Forecast total{whose} over the horizon: {total} (80% interval {low} to {high}).")
    return lines


def _accuracy_lines(metrics: dict[str, Any]) -> list[str]:
    intervals = metrics["intervals"]
    lines = [against_flat(metrics["proper_scores"])[0]] if metrics["proper_scores"] else []
    if intervals["coverage_80"] is not None:
        totals = intervals["total_coverage_80"]
        of_totals = "" if totals is None else f" and {totals:.0%} of the totals"
        lines.append(f"The 80% intervals hold {intervals['coverage_80']:.0%} of the counts{of_totals}.")
    return [*lines, *_score_table(metrics["scores"])]


def against_flat(scores: Mapping[str, Mapping[str, float | None]]) -> tuple[str, bool]:
    """The verdict of the weighted interval score, and whether the model lost."""
    own, flat = (math.inf if (wis := scores[name]["wis"]) is None else wis for name in ("model", "flat"))
    verdict = "worse than" if own > flat else "better than" if own < flat else "as good as"
    return f"The forecast was {verdict} a flat line: a WIS of {number(own)} against {number(flat)}.", own > flat


def backtest_table(summary: Any) -> str:
    shown = summary.dropna(axis=1, how="all").drop(columns="forecasts")
    if shown.columns.empty:
        return "No count after an origin was observed, so nothing is scored. Choose earlier origins."
    lines = []
    for titles in (_PROPER_COLUMNS, _BACKTEST_COLUMNS):
        keys = [key for key in titles if key in shown]
        lines.append(f"{'':24}" + "".join(f"{titles[key]:>11}" for key in keys))
        for name, row in shown[keys].iterrows():
            cells = (f"{value:11.0%}" if "coverage" in key else f"{value:11.4g}" for key, value in row.items())
            lines.append(f"{_NAMES[name]:24}" + "".join(cells))
    count = summary["forecasts"].iloc[0]
    return "\n".join([*lines, f"Means of {count:,} forecasts. Lower is better; the last intervals should hold 80%."])


def _score_table(scores: dict[str, dict[str, Any]]) -> list[str]:
    first = next(iter(scores.values()))
    columns = {key: title for key, title in _COLUMNS.items() if first.get(key) is not None}
    if not columns:
        return []
    lines = [f"  {'lower is better':24}" + "".join(f"{title:>12}" for title in columns.values())]
    for name, values in scores.items():
        cells = (f"{'':>12}" if values.get(key) is None else f"{values[key]:12.2f}" for key in columns)
        lines.append(f"  {_NAMES.get(name, name):24}" + "".join(cells))
    if first["ape_series"] and first["ape_series"] < first["smape_series"]:
        lines.append(f"APE is over the {first['ape_series']:,} series whose whole horizon was observed.")
    return lines
