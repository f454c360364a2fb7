"""The parts of a report on many fits at once."""

from collections import Counter
from functools import partial

import numpy as np

from torch_mbpp.inference import FitResult
from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.inference.warnings import TUNED
from torch_mbpp.reporting import _draw, _wording
from torch_mbpp.reporting._common import shared_names, shared_ratio
from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._html import Html, join, picture, table, tag, warning
from torch_mbpp.reporting._sections import parameter_cell, parameter_names

_MOST_WARNINGS, _MOST_HISTOGRAMS, _MOST_LISTED = 4, 6, 1000


def findings(result: FitResult) -> Html:
    ratios = _known(result, RATIO)
    if not len(ratios):
        return warning("Nothing could be fitted. The statuses below say why.")
    low, median, high = map(number, np.quantile(ratios, [0.1, 0.5, 0.9]))
    lead = shared_ratio(result) or (
        f"{len(ratios):,} of {len(result):,} fits have estimates. In the median one, each event directly triggers "
        f"about {median} others; eight in ten lie between {low} and {high}."
    )
    if result.pooling and not shared_ratio(result):
        lead += " Pooling draws the estimates together, so that range is no interval for any of them."
    if abs(np.median(ratios) - 1) < _wording.CLOSE:
        lead += f" {_wording.NEAR_ONE}"
    lead = TUNED if result.is_tuned_for_forecasts else _wording.rivals_among(result) + lead
    doubts = Counter(message for messages in result.warnings for message in messages)
    warnings = [warning(f"In {count:,} of the fits: {text}") for text, count in doubts.most_common() if count]
    if rarer := warnings[_MOST_WARNINGS:]:
        warnings[_MOST_WARNINGS:] = [tag("details", tag("summary", f"Rarer warnings ({len(rarer)})"), *rarer)]
    return join(tag("p", lead, kind="lead"), *warnings)


def statuses(result: FitResult) -> Html:
    counted = Counter(result.status).most_common()
    rows = ([tag("code", status), f"{count:,}", _wording.STATUS[status]] for status, count in counted)
    return join(tag("h2", "How the fits ended"), table(["Status", "Fits", "Meaning"], rows))


def distributions(result: FitResult) -> Html:
    shared = shared_names(result)
    own = [name for name in parameter_names(result) if name not in shared]
    values = {name: known for name in own if len(known := _known(result, name))}
    if not values:
        return join()
    rows = [
        [parameter_cell(result, name), *map(number, np.quantile(known, [0.1, 0.5, 0.9]))]
        for name, known in values.items()
    ]
    pictures = []
    for name, known in list(values.items())[:_MOST_HISTOGRAMS]:
        if len(known) >= 20 and np.ptp(known) > 0:
            caption = ": ".join(filter(None, _wording.parameter(result, name))) + "."
            pictures.append(picture(partial(_draw.draw_histogram, values=known, name=name), caption, caption))
    spread = table(["Parameter", "10%", "Median", "90%"], rows)
    return join(tag("h2", "Estimates across the fits"), spread, tag("div", *pictures, kind="grid"))


def checks(result: FitResult) -> Html:
    rows = [
        [name, f"{(made & ~passed).sum():,} of {made.sum():,} ({percent(1 - passed[made].mean())})", meanings[1]]
        for (name, (made, passed)), meanings in zip(_outcomes(result).items(), _wording.CHECKS.values(), strict=True)
        if made.any()
    ]
    found = table(["Check", "Fits that fail", "What failing means"], rows)
    return join(tag("h2", "Checks of fit"), found if rows else tag("p", "There are too few observations to check."))


def listing(result: FitResult) -> Html:
    count, ratio = min(len(result), _MOST_LISTED), result.estimates[RATIO]
    columns = (part[:count].tolist() for part in (ratio.value, ratio.low, ratio.high))
    rows = (
        [label(name), tag("code", status), number(value), f"{number(low)} to {number(high)}" if high < np.inf else "–"]
        for name, status, value, low, high in zip(result.ids, result.status, *columns, strict=False)
    )
    title = "Every fit" if count == len(result) else f"The first {count:,} fits"
    return tag("details", tag("summary", title), table(["Id", "Status", "Branching ratio", "95% interval"], rows))


def _known(result: FitResult, name: str) -> np.ndarray:
    values = result.estimates[name].value.cpu().numpy()
    return values[np.isfinite(values)]


def _outcomes(result: FitResult) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return _wording.outcomes({name: column.cpu().numpy() for name, column in result.check_values.items()})
