"""Pictures of some of a run's series."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from torch_mbpp.data import Panel
from torch_mbpp.inference import FitResult
from torch_mbpp.reporting import _wording
from torch_mbpp.reporting._examples import FEW, Forecasts, choose, fitted_positions, sample, training_errors
from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._html import Html, join, tag
from torch_mbpp.reporting._sections import counts_picture
from torch_mbpp.reporting._traces import Trace, observed_trace, trace

_ERROR = "A series' error is the sum of the {}'s misses, up or down, as a share of its total count. "
_RANKING = "Typical series have the median error, and the worst are those of the larger half. "


def fit_gallery(result: FitResult, folder: Path) -> Html:
    panel, positions = result.data, fitted_positions(result)
    if not len(positions):
        return join()
    drawn = sample(positions, panel.workloads(result.train))
    forecasts = Forecasts(folder, panel, drawn)
    errors, subject = forecasts.errors(), "forecast"
    if len(errors) < len(drawn) / 2:
        errors, subject = training_errors(result, drawn), "fit"

    def describe(position: int) -> tuple[Trace, list[str]]:
        ratio = result.branching_ratio[result.rows[position]].item()
        return trace(result, position), [f"branching ratio {number(ratio)}", *_error(errors, position, subject)]

    many = len(positions) > FEW
    text = _ERROR.format(subject) + _RANKING * many + _sampling(len(drawn), len(positions))
    chosen = choose(errors) if many else {"": list(positions)}
    return _gallery(panel, chosen, forecasts, describe, text + _wording.fitted_caption(result))


def forecast_gallery(panel: Panel, train: int | None, folder: Path, among: np.ndarray | None = None) -> Html:
    positions = np.arange(len(panel)) if among is None else among
    drawn = sample(positions, panel.workloads(train))
    forecasts = Forecasts(folder, panel, drawn)
    errors = forecasts.errors()
    scored = len(errors) >= len(drawn) / 2
    chosen, text = {"": list(drawn)}, _ERROR.format("forecast") * scored
    if len(positions) > FEW and scored:
        chosen, text = choose(errors), text + _RANKING
    elif len(positions) > FEW:
        by_size = list(forecasts.totals().sort_values(ascending=False, kind="stable").index)
        chosen = {"Median size": by_size[len(by_size) // 2 :][:2], "Largest": by_size[:2]}

    def describe(position: int) -> tuple[Trace, list[str]]:
        return observed_trace(panel, position, train), _error(errors, position, "forecast")

    return _gallery(panel, chosen, forecasts, describe, text + _sampling(len(drawn), len(positions)))


def _gallery(
    panel: Panel,
    chosen: dict[str, list[int]],
    forecasts: Forecasts,
    describe: Callable[[int], tuple[Trace, list[str]]],
    text: str,
) -> Html:
    pictures, alone = [], len(panel) == 1
    for kind, position in ((kind, int(position)) for kind, some in chosen.items() for position in some):
        name, (own, facts) = panel.ids[position], describe(position)
        caption = tag("b", f"{kind}: " if kind else "", label(name)), f" ({', '.join(facts)})" if facts else ""
        pictures.append(counts_picture(panel, name, own, forecasts.of(name), *caption, wide=alone))
    heading = "The series" if "" in chosen else "Examples"
    return join(tag("h2", heading), tag("p", text), tag("div", *pictures, kind="" if alone else "grid"))


def _error(errors: pd.DataFrame, position: int, subject: str) -> list[str]:
    error = errors["error"].get(position, np.nan)
    return [f"{subject} error {percent(error)}"] if np.isfinite(error) else []


def _sampling(drawn: int, series: int) -> str:
    return f"They are chosen from a sample of {drawn:,}. " if drawn < series else ""
