"""``report.html`` for regions."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torch_mbpp.inference import Estimate
from torch_mbpp.inference.regions import RegionsResult
from torch_mbpp.modulation import PopulationSize
from torch_mbpp.reporting._draw import draw_counts
from torch_mbpp.reporting._excitation import excitation_section
from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._gallery import forecast_gallery
from torch_mbpp.reporting._html import Html, join, picture, table, tag, warning
from torch_mbpp.reporting._one_step import one_step_line
from torch_mbpp.reporting._scores import scores
from torch_mbpp.reporting._traces import Counts, observed_trace
from torch_mbpp.reporting.page import data_facts, write_document
from torch_mbpp.reporting.regions.tables import RegionTables

_LISTED = 10
_MEANINGS = {
    "nu": "Background events in a unit of time",
    "kappa": "Offspring in the same region, where r is 1",
    "spread": "Offspring in other regions, where r is 1",
    "distance_power": "How fast spread falls with the borders crossed",
    "population_power": "How strongly large regions attract spread",
    "dispersion": "Extra variance per unit of the mean",
    "event_noise_square": "Extra variance per unit of the mean's square",
    "theta": "How fast the kernel decays",
    "depletion": "People used up by one event",
}


def write_page(tables: RegionTables, folder: Path, metrics: Mapping[str, Any]) -> None:
    result, frames, panel = tables.result, tables.frames, tables.result.data
    body = []
    if tables.of_fit:
        links = excitation_section(frames["excitation"], panel.timeline.unit_name, "region")
        body += [_findings(tables, metrics), links, _largest(frames["split"]), _estimates(result)]
    if tables.horizon:
        body += [_what_if(tables), forecast_gallery(panel, result.train, folder), scores(metrics)]
    model = result.model
    facts = {"Model": f"Regions, {type(model.kernel).__name__}, {model.lags} lags, a reach of {model.reach} borders"}
    title = f"{'Spread between' if tables.of_fit else 'Forecast of'} {len(panel):,} regions"
    write_document(folder, title, panel, join(*body), data_facts(panel, result.train, metrics) | facts)


def _findings(tables: RegionTables, metrics: Mapping[str, Any]) -> Html:
    result = tables.result
    radius, peak = result.spectral_radius, result.peak_spectral_radius
    text = f"Over all regions, each generation of events is {number(float(radius.value))} times the last"
    text += f" (the spectral radius; 95% interval {_range(radius)})."
    if result.model.branching is not None:
        text += f" That is on average. At its peak it is {number(float(peak.value))} ({_range(peak)})."
    caption = "The counts of all regions together, and those expected from the earlier counts."
    caption += " The forecast includes the what-if." * ("what_if" in tables.frames)
    return join(
        tag("h2", "Findings"),
        tag("p", f"{tables.split_line()} {text}", kind="lead"),
        *map(warning, result.warnings),
        picture(partial(_draw_all, tables=tables), caption, caption, wide=True),
        tag("p", one_step_line(dict(metrics))),
    )


def _range(one: Estimate) -> str:
    return f"{number(float(one.low))} to {number(float(one.high))}"


def _draw_all(ax: Axes, tables: RegionTables) -> None:
    """A region counts only where it was observed."""
    sums = tables.frames["fitted"].dropna().groupby("time")[["observed", "fitted"]].sum().reset_index()
    panel, ahead = tables.result.data, tables.frames.get("all_regions")
    past = _stretch(sums.assign(forecast=sums["fitted"], q10=np.nan, q90=np.nan))
    trace = replace(observed_trace(panel, 0, tables.result.train), counts=past)
    draw_counts(ax, panel, trace, None if ahead is None else _stretch(ahead))


def _stretch(frame: pd.DataFrame) -> Counts:
    return Counts(*(frame[name].to_numpy() for name in ("time", "observed", "forecast", "q10", "q90")))


def _largest(split: pd.DataFrame) -> Html:
    rows = [
        [label(row["id"]), number(row["events"]), *(percent(row[part]) for part in ("outside", "own", "others"))]
        for _, row in split.nlargest(_LISTED, "events").iterrows()
    ]
    return join(
        tag("h2", "Where the events come from"),
        tag("p", "The regions with the most events. The table split has them all."),
        table(["Region", "Events", "Background", "The region itself", "Other regions"], rows),
    )


def _estimates(result: RegionsResult) -> Html:
    rows, pooling = [], result.pooling
    is_per_head = any(isinstance(part, PopulationSize) for part in result.model.modules())
    for name, one in result.common.items():
        meaning = _MEANINGS.get(name, "") + ", per 100,000 people" * (name == "nu" and is_per_head)
        between = ""
        if pool := pooling.get(name):
            between = f"{number(pool.spread)} ({number(pool.spread_low)} to {number(pool.spread_high)})"
        rows.append([join(name, tag("small", meaning)), number(float(one.value)), _range(one), between])
    text = (
        "A pooled parameter has a value in each region, drawn towards the one shown. The last column is their standard "
        "deviation: of the logarithm, unless the parameter can be negative."
    )
    header = ["Parameter", "Estimate", "95% interval", "Between regions"]
    return join(tag("h2", "Estimates"), tag("p", text), table(header, rows))


def _what_if(tables: RegionTables) -> Html:
    if "what_if" not in tables.frames:
        return join()
    totals = tables.frames["what_if"].groupby("id", observed=True)[["without", "added", "change"]].sum()
    largest = totals.loc[totals["change"].abs().nlargest(_LISTED).index]
    rows = [[label(str(name)), *map(number, row)] for name, row in largest.iterrows()]
    header = ["Region", "Expected without it", "Added", "Change in all"]
    return join(tag("h2", "What if"), tag("p", tables.what_if_line(), kind="lead"), table(header, rows))
