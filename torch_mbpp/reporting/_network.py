"""The report on a network's forecasts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._gallery import forecast_gallery
from torch_mbpp.reporting._html import Html, join, table, tag, warning
from torch_mbpp.reporting._scores import scores
from torch_mbpp.reporting.predictors import NetworkPredictor

_UNSEEN = ["test", "new"]
_SIZES, _FEWEST_OF_A_SIZE = ("Smallest third", "Middle third", "Largest third"), 10
_MEANINGS = {
    "kappa": "Strength of the kernel",
    "theta": "Rate at which an event's effect fades",
    "nu": "Steady rate of outside events",
    "mu": "Outside events per unit of the driver",
    "season": "The power to which the series' own repeating pattern is raised",
}


def network_body(predictor: NetworkPredictor, folder: Path, metrics: Mapping[str, Any]) -> Html:
    """Series that the network learnt from would flatter it, so they are drawn only if there are no others."""
    unseen = np.flatnonzero(np.isin(predictor.splits, _UNSEEN))
    text = "The network learnt from all of these series, so their forecasts look better than those of new ones will."
    return join(
        _training(predictor, metrics),
        scores(metrics) if len(unseen) else warning(text),
        join() if metrics.get("what_if") else _by_size(folder),
        forecast_gallery(predictor.panel, predictor.train, folder, unseen if len(unseen) else None),
        _parameters(folder),
    )


def _training(predictor: NetworkPredictor, metrics: Mapping[str, Any]) -> Html:
    network, splits = predictor.saved.network, metrics["splits"]
    lead = f"One network reads each series' last {network.context:,} intervals, and gives it a model of its own."
    if network.season:
        lead += f" Any pattern that repeats every {network.season} intervals is carried on."
    parts = [tag("p", lead, kind="lead")]
    if "train" in splits:
        text = f"It learnt from {splits['train']:,} series. Another {splits['validation']:,} chose its weights and set "
        text += "the ranges." + " The scores and examples are of series that played no part." * ("test" in splits)
        parts.append(tag("p", text))
    if training := metrics.get("training"):
        parts.append(tag("p", "The weights are those of epoch {best_epoch} of {epochs}.".format(**training)))
    return join(*parts)


def _by_size(folder: Path) -> Html:
    """By the forecast's size: sorting by the outcome would gather the surprises at both ends."""
    columns = ["split", "forecast", "observed", "last_week", "q10", "q90"]
    totals = pd.read_parquet(folder / "totals.parquet", columns=columns, filters=[("split", "in", _UNSEEN)])
    totals = totals.dropna().sort_values("forecast", kind="stable")
    if len(totals) < _FEWEST_OF_A_SIZE * len(_SIZES):
        return join()
    rows = []
    for size, positions in zip(_SIZES, np.array_split(np.arange(len(totals)), len(_SIZES)), strict=True):
        part = totals.iloc[positions]
        misses = ((part[name] - part.observed).abs() / part.observed.clip(1) for name in ("forecast", "last_week"))
        held = part.observed.between(part.q10, part.q90).mean()
        rows.append([size, number(part.forecast.median()), *(percent(miss.median()) for miss in misses), percent(held)])
    header = ["Series", "Forecast total", "Its miss", "Miss of the mean of the last 7", "In the 80% range"]
    text = "Totals over the horizon, by the size of the forecast. Totals and misses are medians over the series."
    return join(tag("h3", "Small and large series"), tag("p", text), table(header, rows))


def _parameters(folder: Path) -> Html:
    values = pd.read_parquet(folder / "parameters.parquet").select_dtypes("number").dropna()
    if values.empty:
        return join()
    rows = [
        [join(tag("code", label(name)), tag("small", meaning)), *map(number, values[name].quantile([0.1, 0.5, 0.9]))]
        for name in values
        if (meaning := _MEANINGS.get(name.partition("_")[0]))
    ]
    text = "These are the values that forecast well, not estimates: kappa is no measure of a series' branching ratio."
    spread = table(["Parameter", "10%", "Median", "90%"], rows)
    return join(tag("h2", "Parameters across the series"), tag("p", text), spread)
