"""The parts of a report on one fit: one series, or the series that share a set of parameters."""

import math
from functools import partial

import numpy as np

from torch_mbpp.data import Panel
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.checks import LAGS, autocovariances
from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.inference.warnings import TUNED
from torch_mbpp.reporting import _draw, _wording
from torch_mbpp.reporting._examples import sample
from torch_mbpp.reporting._format import duration, number, percent
from torch_mbpp.reporting._html import Html, join, picture, table, tag, warning
from torch_mbpp.reporting._traces import Counts, KernelCurve, Trace, narrowed


def parameter_names(result: FitResult) -> list[str]:
    """Without a ``kappa`` that only repeats the branching ratio, or a weight that the model holds at 0."""
    values = {name: estimate.value.nan_to_num(0) for name, estimate in result.estimates.items()}

    def idle(name: str) -> bool:
        unused = not result.task.parameter_slots(name)[name].is_free and not values[name].any()
        return unused or (name == "kappa" and values[name].allclose(values[RATIO]))

    return [name for name in values if name == RATIO or not idle(name)]


def parameter_cell(result: FitResult, name: str) -> Html:
    meaning, unit = _wording.parameter(result, name)
    return join(meaning, tag("small", tag("code", name), f": {unit}" if unit else ""))


def findings(result: FitResult, row: int, curve: KernelCurve, trace: Trace | None) -> Html:
    """The answer in a few sentences, and every reason to doubt it."""
    value, doubts = result.branching_ratio[row].item(), map(warning, result.warnings[row])
    sentences = [TUNED if result.is_tuned_for_forecasts else _wording.finding(result, row)]
    if result.is_tuned_for_forecasts or not shows_mechanism(result, row):
        return join(tag("p", sentences[0], kind="lead"), *doubts)
    if value > 0 and math.isfinite(curve.median):
        sentences.append(f"Half of them follow within {duration(curve.median, result.data.timeline.unit_name)}.")
    if trace is not None and (total := np.nansum(trace.outside + trace.excited)) > 0:
        share = percent(np.nansum(trace.outside) / total)
        sentences.append(f"Of all events, {share} come from outside and the rest are triggered by earlier ones.")
    if abs(value - 1) < _wording.CLOSE:
        sentences.append(_wording.NEAR_ONE)
    return join(tag("p", " ".join(sentences), kind="lead"), *doubts)


def shows_mechanism(result: FitResult, row: int) -> bool:
    """The model's kernel and its share of outside events mean nothing once a rival has done better."""
    return not result.rival[row]


def counts_picture(
    panel: Panel, name: str, trace: Trace, ahead: Counts | None, *caption: str, wide: bool = False
) -> Html:
    draw = partial(_draw.draw_counts, panel=panel, trace=trace, ahead=ahead)
    return picture(draw, f"Observed and expected counts of {name}", *caption, wide=wide)


def estimates(result: FitResult, row: int) -> Html:
    rows = [estimate_row(result, name, row) for name in parameter_names(result)]
    return join(tag("h3", "Estimates"), table(["Parameter", "Estimate", "95% interval"], rows))


def estimate_row(result: FitResult, name: str, row: int) -> list[str]:
    estimate = result.estimates[name]
    value, low, high = (part[row].item() for part in (estimate.value, estimate.low, estimate.high))
    interval = f"{number(low)} to {number(high)}"
    if not math.isfinite(high):
        interval = "none: fixed, at a limit or without effect" if math.isnan(high) else "the data cannot tell"
    return [parameter_cell(result, name), number(value), interval]


def mechanism(result: FitResult, curve: KernelCurve, trace: Trace | None) -> Html:
    pictures = []
    if trace is not None:
        outside = "observed outside events" if result.data.separable else "outside events"
        caption = f"The expected counts, as {outside} and those that earlier events triggered."
        pictures.append(picture(partial(_draw.draw_sources, panel=result.data, trace=trace), caption, caption))
    if curve.density.any():
        caption = "The kernel: when the events that one event triggers arrive."
        draw = partial(_draw.draw_kernel, curve=curve, unit=result.data.timeline.unit_name)
        pictures.append(picture(draw, caption, caption))
    return join(tag("h3", "Where events come from"), tag("div", *pictures, kind="grid")) if pictures else join()


def checks(result: FitResult, row: int, members: np.ndarray, pictures: bool) -> Html:
    marks = {True: tag("b", "passes", kind="pass"), False: tag("b", "fails", kind="fail"), None: "–"}
    rows = [[name, marks[passed], text] for name, passed, text in _verdicts(result, row)]
    parts = [tag("h3", "Checks of fit"), table(["Check", "Result", "Finding"], rows)]
    if pictures:
        part = narrowed(result, sample(members, result.data.workloads(result.train)))
        residuals = part.residuals()
        products, count = autocovariances(residuals, LAGS).sum(0), int(residuals.isfinite().sum())
        pattern = partial(
            _draw.draw_autocorrelation, correlations=(products[1:] / products[0]).cpu().numpy(), observations=count
        )
        shape = partial(_draw.draw_pit, values=part.pit().cpu().numpy())
        both = (
            picture(
                pattern, "Autocorrelation of the errors", "Pattern: the bars should mostly stay within the grey band."
            ),
            picture(shape, "Histogram of percentiles", "Shape: the bars should be about level."),
        )
        parts.append(tag("div", *both, kind="grid"))
    return join(*parts)


def _verdicts(result: FitResult, row: int) -> list[tuple[str, bool | None, str]]:
    values = {name: column[row].cpu().numpy() for name, column in result.check_values.items()}
    return _wording.verdicts(values)
