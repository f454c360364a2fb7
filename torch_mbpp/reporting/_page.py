"""``report.html``, put together from a fit and the tables of its run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_mbpp import __version__
from torch_mbpp.data import Panel
from torch_mbpp.data._ties import tie_warning, tied_times
from torch_mbpp.data.tables.table import WARNING_MARK
from torch_mbpp.fitting import FitResult
from torch_mbpp.reporting import _examples, _overview, _sections, _wording
from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._html import Html, join, page, tag
from torch_mbpp.reporting._scores import scores
from torch_mbpp.reporting._traces import is_fitted, kernel_curve, trace

REPORT_FILE = "report.html"
_IN_FULL = 3


def write_page(result: FitResult, folder: Path, metrics: Mapping[str, Any]) -> None:
    """Write the report into ``folder``, which already holds the run's tables."""
    series = len(result.data)
    if len(result) <= _IN_FULL:
        body = [_one_fit(result, row, folder) for row in range(len(result))]
        body += [_gallery(result, folder)] if series > len(result) else []
        body.append(scores(metrics))
    else:
        body = [_overview.findings(result), scores(metrics), _gallery(result, folder)]
        body += [part(result) for part in (_overview.distributions, _overview.checks, _overview.statuses)]
        body.append(_overview.listing(result))
    title = "Self-exciting fit" + (f" to {series:,} series" if series > 1 else "")
    about = tag("small", label(result.data.description.partition(": ")[0], 200))
    text = page(
        title,
        about,
        *map(_sections.warning, _doubts_about_data(result.data)),
        *body,
        _method(result, metrics),
        ending(),
    )
    (folder / REPORT_FILE).write_text(text, encoding="utf-8", errors="replace")


def ending() -> Html:
    terms = (join(tag("dt", term), tag("dd", text)) for term, text in _wording.GLOSSARY.items())
    credit = f"Made by torch_mbpp {__version__}, after “Interval-censored Hawkes processes” (Rizoiu et al., JMLR 2022)."
    return join(tag("h2", "Terms"), tag("dl", *terms), tag("footer", credit))


def _doubts_about_data(panel: Panel) -> list[str]:
    """What the reader warned of; for events given in Python, their ties."""
    if panel.description or panel._events is None:
        return [text[0].upper() + text[1:] for text in panel.description.split(WARNING_MARK)[1:] if text]
    remedy = "Count them into intervals and fit the counts instead."
    return [text for text in [tie_warning(tied_times(panel._events), len(panel._events.values), remedy)] if text]


def _one_fit(result: FitResult, row: int, folder: Path) -> Html:
    members = (result.rows == row).nonzero()[:, 0].cpu().numpy()
    first, name, alone = int(members[0]), result.ids[row], len(result.data) == len(result)
    heading = label(name) if len(result) > 1 or (alone and name not in ("series", "0")) else "Findings"
    parts = [tag("h2", heading)]
    own = trace(result, first, band=True) if alone else None
    curve = kernel_curve(result, first) if is_fitted(result, first) else None
    if curve is None:
        parts.append(_sections.warning(_wording.STATUS[result.status[row]]))
    else:
        parts.append(_sections.findings(result, row, curve, own))
    if own is None:
        parts.append(tag("p", f"One set of parameters was fitted to {len(members):,} series together."))
    elif len(own.outside):
        ahead = _examples.Forecasts(folder, result.data, [first]).of(result.data.ids[first])
        caption = "" if curve is None else _wording.fitted_caption(result)
        parts.append(_sections.counts_picture(result, name, own, ahead, caption, wide=True))
    if curve is not None:
        parts += [_sections.estimates(result, row), _sections.mechanism(result, curve, own)]
        parts.append(_sections.checks(result, row, members, pictures=len(result) == 1))
    return join(*parts)


def _gallery(result: FitResult, folder: Path) -> Html:
    panel, positions = result.data, _examples.fitted_positions(result)
    if not len(positions):
        return join()
    drawn = _examples.sample(positions, panel._workloads(result.train))
    forecasts = _examples.Forecasts(folder, panel, drawn)
    errors, subject = forecasts.errors(), "forecast"
    if len(errors) < len(drawn) / 2:
        errors, subject = _examples.training_errors(result, drawn), "fit"
    text = f"A series' error is the sum of the {subject}'s misses, up or down, as a share of its total count. "
    chosen = {"": list(positions)}
    if len(positions) > _examples.FEW:
        chosen = _examples.choose(errors)
        text += "Typical series have the median error, and the worst are those of the larger half. "
        text += f"They are chosen from a sample of {len(drawn):,}. " if len(drawn) < len(positions) else ""
    pictures = []
    for kind, position in ((kind, int(position)) for kind, some in chosen.items() for position in some):
        name, error = panel.ids[position], errors["error"].get(position, np.nan)
        facts = [f"branching ratio {number(result.branching_ratio[result.rows[position]].item())}"]
        facts += [f"{subject} error {percent(error)}"] if np.isfinite(error) else []
        caption = tag("b", f"{kind}: " if kind else "", label(name)), f" ({', '.join(facts)})"
        pictures.append(_sections.counts_picture(result, name, trace(result, position), forecasts.of(name), *caption))
    heading = "Examples" if len(positions) > _examples.FEW else "The series"
    return join(tag("h2", heading), tag("p", text, _wording.fitted_caption(result)), tag("div", *pictures, kind="grid"))


def _method(result: FitResult, metrics: Mapping[str, Any]) -> Html:
    model, missing = result.model, metrics.get("missing_drivers", {})
    rows = [["Data", result.data.description.partition(WARNING_MARK)[0] or repr(result.data)]]
    if result.train is not None:
        rows.append(["Fitted on", f"The first {result.train:,} intervals of each series."])
    rows.append(["Model", ", ".join(type(part).__name__ for part in (model, model.kernel, result.criterion))])
    if result.criterion._fits_mean_only(model):
        note = "This loss fits only the average course. Its branching ratio can serve forecasts and still be far from "
        rows.append(["Note", note + "the true one; to estimate that, use --loss conditional."])
    if missing.get("series"):
        filled = missing["filled_in_training"] + missing["filled_in_horizon"]
        rows.append(["Drivers", f"{filled:,} missing values were filled by the policy {missing['policy']}."])
    return join(tag("h2", "Data and model"), tag("dl", *(join(tag("dt", key), tag("dd", text)) for key, text in rows)))
