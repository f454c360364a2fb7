"""The few lines that a run prints."""

from typing import Any

from torch_mbpp._options import ModelOptions

_NAMES = {"model": "MBPP", "last_week": "repeat last week"}
_COLUMNS = {
    "ape_mean": "mean APE",
    "ape_median": "median APE",
    "smape_mean": "mean sMAPE",
}


def model_line(model: ModelOptions, scenario: str) -> str:
    process = "Hawkes process" if model.process == "hawkes" else f"MBPP by {model.method}"
    outside = "observed immigrants" if scenario not in "AD" else f"background {model.background}"
    return f"Scenario {scenario}: {process}, {model.kernel} kernel, {outside}, loss {model.loss}."


def driver_line(metrics: dict[str, Any]) -> str:
    missing = metrics["missing_drivers"]
    if not missing["series"]:
        return ""
    return (
        f"Filled missing driver values in {missing['series']:,} series by the policy {missing['policy']}: "
        f"{missing['filled_in_training']:,} in training, {missing['filled_in_horizon']:,} in the horizon."
    )


def score_table(scores: dict[str, dict[str, Any]]) -> str:
    first = next(iter(scores.values()))
    columns = {key: title for key, title in _COLUMNS.items() if first.get(key) is not None}
    if not columns:
        return "No count in the horizon was observed, so the forecast is not scored. Hold some out with --train."
    lines = [f"{'lower is better':24}" + "".join(f"{title:>12}" for title in columns.values())]
    for name, values in scores.items():
        cells = (f"{'':>12}" if values.get(key) is None else f"{values[key]:12.2f}" for key in columns)
        lines.append(f"{_NAMES.get(name, name):24}" + "".join(cells))
    if first["ape_series"] and first["ape_series"] < first["smape_series"]:
        lines.append(f"APE is over the {first['ape_series']:,} series whose whole horizon was observed.")
    return "\n".join(lines)
