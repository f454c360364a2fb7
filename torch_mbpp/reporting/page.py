"""``report.html``, put together from the predictor and the tables of its run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_mbpp import __version__
from torch_mbpp.data import Panel
from torch_mbpp.data.ties import tie_warning, tied_times
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.warnings import FOR_THE_RATIO
from torch_mbpp.io.tables.table import WARNING_MARK
from torch_mbpp.kernels import KernelSum
from torch_mbpp.reporting import _examples, _moving, _overview, _sections, _streams, _wording
from torch_mbpp.reporting._common import in_common
from torch_mbpp.reporting._events import still_to_come
from torch_mbpp.reporting._format import label
from torch_mbpp.reporting._gallery import fit_gallery, forecast_gallery
from torch_mbpp.reporting._html import Html, definitions, join, page, tag, warning
from torch_mbpp.reporting._network import network_body
from torch_mbpp.reporting._scores import scores
from torch_mbpp.reporting._traces import is_fitted, kernel_curve, trace
from torch_mbpp.reporting.predictors import NetworkPredictor, Predictor

REPORT_FILE = "report.html"
_IN_FULL = 3


def write_page(predictor: Predictor, folder: Path, metrics: Mapping[str, Any]) -> None:
    """Write the report into ``folder``, which already holds the run's tables."""
    panel, facts = predictor.panel, data_facts(predictor.panel, predictor.train, metrics)
    if panel.stream_names:
        title = f"{len(panel.stream_names)} streams that excite each other" + f", in {len(panel):,} series" * (
            len(panel) > 1
        )
        body = _streams.streams_body(predictor.fit, panel, predictor.train, folder, metrics)
        facts |= {} if predictor.fit is None else _model_facts(predictor.fit)
    elif isinstance(predictor, NetworkPredictor):
        title, body = f"A network's forecast of {len(panel):,} series", network_body(predictor, folder, metrics)
    elif predictor.fit is None:
        title = "Forecast" + (f" of {len(panel):,} series" if len(panel) > 1 else "")
        body = join(forecast_gallery(panel, predictor.train, folder), scores(metrics))
    else:
        title = "Self-exciting fit" + (f" to {len(panel):,} series" if len(panel) > 1 else "")
        body, facts = _fits(predictor.fit, folder, metrics), facts | _model_facts(predictor.fit)
    write_document(folder, title, panel, join(still_to_come(predictor), body), facts)


def _fits(result: FitResult, folder: Path, metrics: Mapping[str, Any]) -> Html:
    if len(result) <= _IN_FULL:
        body = [_one_fit(result, row, folder) for row in range(len(result))]
        body += [fit_gallery(result, folder)] if len(result.data) > len(result) else []
        body += [in_common(result), scores(metrics)]
    else:
        body = [
            _overview.findings(result),
            _moving.largest(result),
            in_common(result),
            scores(metrics),
            fit_gallery(result, folder),
        ]
        body += [part(result) for part in (_overview.distributions, _overview.checks, _overview.statuses)]
        body.append(_overview.listing(result))
    return join(*body)


def _model_facts(result: FitResult) -> dict[str, str]:
    model = result.model
    kernels = model.kernel.summands() if isinstance(model.kernel, KernelSum) else [model.kernel]
    facts = {"Model": ", ".join(type(part).__name__ for part in (model, *kernels, result.criterion))}
    priors = {name: slot.declaration.prior for name, slot in result.task.parameter_slots().items() if slot.is_free}
    if any(priors.values()):
        facts["Priors"] = "; ".join(f"{name}: {prior}" for name, prior in priors.items() if prior)
    if result.criterion.traits(model).mean_only:
        facts["Note"] = (
            "This loss fits only the average course. Its branching ratio can serve forecasts and still be far from "
            f"the true one; to estimate that, use {FOR_THE_RATIO}."
        )
    return facts


def write_document(folder: Path, title: str, panel: Panel, body: Html, facts: Mapping[str, str]) -> None:
    credit = f"Made by torch_mbpp {__version__}, after “Interval-censored Hawkes processes” (Rizoiu et al., JMLR 2022)."
    text = page(
        title,
        tag("small", label(panel.description.partition(": ")[0], 200)),
        *map(warning, _doubts_about_data(panel)),
        body,
        join(tag("h2", "Data and model"), definitions(facts)),
        join(tag("h2", "Terms"), definitions(_wording.GLOSSARY | (_streams.TERMS if panel.stream_names else {}))),
        tag("footer", credit),
    )
    (folder / REPORT_FILE).write_text(text, encoding="utf-8", errors="replace")


def _doubts_about_data(panel: Panel) -> list[str]:
    """What the reader warned of; for events given in Python, their ties."""
    if panel.description or (events := panel.storage.events) is None:
        return [text[0].upper() + text[1:] for text in panel.description.split(WARNING_MARK)[1:] if text]
    remedy = "Count them into intervals and fit the counts instead."
    return [text for text in [tie_warning(tied_times(events), len(events.values), remedy)] if text]


def _one_fit(result: FitResult, row: int, folder: Path) -> Html:
    members = (result.rows == row).nonzero()[:, 0].cpu().numpy()
    first, name, alone = int(members[0]), result.ids[row], len(result.data) == len(result)
    heading = label(name) if len(result) > 1 or (alone and name not in ("series", "0")) else "Findings"
    parts = [tag("h2", heading)]
    own = trace(result, first, band=True) if alone else None
    curve = kernel_curve(result, first) if is_fitted(result, first) else None
    if curve is None:
        parts.append(warning(_wording.STATUS[result.status[row]]))
    elif result.model.branching is not None:
        parts.append(_moving.findings(result, row, first))
    else:
        parts.append(_sections.findings(result, row, curve, own))
    if own is None:
        parts.append(tag("p", f"One set of parameters was fitted to {len(members):,} series together."))
    elif len(own.outside):
        ahead = _examples.Forecasts(folder, result.data, [first]).of(result.data.ids[first])
        caption = "" if curve is None else _wording.fitted_caption(result)
        caption += " Missing counts have no dot, and were left out." * bool(np.isnan(own.counts.observed).any())
        parts.append(_sections.counts_picture(result.data, name, own, ahead, caption, wide=True))
    if curve is not None:
        parts += [
            _sections.estimates(result, row),
            _sections.mechanism(result, curve, own) if _sections.shows_mechanism(result, row) else join(),
            _moving.weekdays(result, row),
        ]
        parts.append(_sections.checks(result, row, members, pictures=len(result) == 1))
    return join(*parts)


def data_facts(panel: Panel, train: int | None, metrics: Mapping[str, Any]) -> dict[str, str]:
    facts = {"Data": panel.description.partition(WARNING_MARK)[0] or repr(panel)}
    if train is not None and not panel.has_event_times:
        facts["Counts used"] = f"The first {train:,} intervals of each series."
    if (missing := metrics.get("missing_drivers", {})).get("series"):
        filled = missing["filled_in_training"] + missing["filled_in_horizon"]
        facts["Drivers"] = f"{filled:,} missing values were filled by the policy {missing['policy']}."
    if rule := metrics.get("forecast_rule"):
        facts["Forecast rule"] = rule
    return facts
