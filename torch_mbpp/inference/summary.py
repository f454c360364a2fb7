"""A fit in words."""

import math
import textwrap
from collections import Counter
from typing import TYPE_CHECKING

from torch_mbpp.fitting.status import STATUSES
from torch_mbpp.inference.final_size import final_size_notes
from torch_mbpp.inference.uncertainty import RATIO, Estimate
from torch_mbpp.inference.warnings import TUNED

if TYPE_CHECKING:
    from torch_mbpp.inference.result import FitResult

_FEW = 3
_SETTLED = ("converged", "at_bound")
_STREAMS = (
    "branching_ratio is the spectral radius of all the streams, and ratio_a_to_b the events in b that one in a brings. "
    "That is association, not proof of cause."
)
_MOVES = "the ratio moves, so branching_ratio is its mean over all events. The trajectory has its path."


class Summary(str):
    """Text that a notebook or a prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def summarise(result: "FitResult") -> Summary:
    parts = type(result.model).__name__, type(result.model.kernel).__name__, type(result.criterion).__name__
    return Summary("\n".join([", ".join(parts), *describe_rows(result)]))


def describe_rows(result: "FitResult") -> list[str]:
    """Each fit in full if there are few, and else their spread."""
    lines = [_note("Note", TUNED)] if result.is_tuned_for_forecasts else []
    if result.model.branching is not None:
        lines.append(_note("Note", _MOVES))
    if result.data.stream_names:
        lines.append(_note("Note", _STREAMS))
    if len(result) <= _FEW:
        return lines + [line for row in range(len(result)) for line in _one(result, row)] + _common(result)
    statuses = Counter(result.status).most_common()
    lines.insert(0, f"{len(result):,} fits: " + ", ".join(f"{count:,} {status}" for status, count in statuses))
    lines += [_note(status, STATUSES[status]) for status, _ in statuses if status not in _SETTLED]
    lines.append(f"  {'':{_width(result)}}{'10%':>11}{'median':>11}{'90%':>11}")
    for name, estimate in _shown(result).items():
        spread = (estimate.value.nanquantile(share).item() for share in (0.1, 0.5, 0.9))
        lines.append(f"  {name:{_width(result)}}" + "".join(f"{value:11.4g}" for value in spread))
    lines += _common(result)
    warned = Counter(message for messages in result.warnings for message in messages)
    return lines + [_note(f"Warning for {count:,}", message) for message, count in warned.most_common()]


def _shown(result: "FitResult") -> dict[str, Estimate]:
    return {name: one for name, one in result.estimates.items() if name != RATIO or not result.is_tuned_for_forecasts}


def _width(result: "FitResult") -> int:
    return max(16, *map(len, result.estimates))


def _common(result: "FitResult") -> list[str]:
    lines = []
    for name in result.shared:
        value, _, low, high = (part.nanmedian().item() for part in vars(result.estimates[name]).values())
        interval = "" if math.isnan(low) else f" (95% interval {low:.4g} to {high:.4g})"
        lines.append(_note(f"Shared {name}", f"{value:.4g}{interval}"))
    for name, pool in result.pooling.items():
        spread = f"{pool.spread:.3g} (95% interval {pool.spread_low:.2g} to {pool.spread_high:.2g})"
        scale = " in its logarithm" if pool.logarithmic else ""
        lines.append(_note(f"Pooled {name}", f"about {pool.mean:.4g}, with a standard deviation of {spread}{scale}"))
    return lines + [_note(*note) for note in final_size_notes(result)]


def _one(result: "FitResult", row: int) -> list[str]:
    status = result.status[row]
    lines = [f"{result.ids[row]}: {status}" + ("" if status in _SETTLED else f". {STATUSES[status]}")]
    if status in ("no_data", "failed"):
        return lines
    lines.append(f"  {'':{_width(result)}}{'estimate':>11}{'std. error':>11}  95% interval")
    for name, estimate in _shown(result).items():
        value, se, low, high = (part[row].item() for part in vars(estimate).values())
        error, interval = f"{se:.3g}", f"{low:.4g} to {high:.4g}"
        if math.isnan(se):
            error, interval = (
                "",
                "none: fixed, on a bound or without effect" if math.isnan(low) else f"up to {high:.4g}",
            )
        lines.append(f"  {name:{_width(result)}}{value:11.4g}{error:>11}  {interval}")
    checks = {name: values[row].item() for name, values in result.check_values.items()}
    if not math.isnan(checks["aic"]):
        lines.append("  log-likelihood {log_likelihood:.1f}, AIC {aic:.1f}, BIC {bic:.1f}".format(**checks))
    variance, correlation = checks["residual_variance"], checks["autocorrelation"]
    lines.append(f"  residuals: variance {variance:.3g} (should be 1), autocorrelation {correlation:.2f} (should be 0)")
    return lines + [_note("Warning", message) for message in result.warnings[row]]


def _note(label: str, message: str) -> str:
    return textwrap.fill(f"{label}: {message}", 100, initial_indent="  ", subsequent_indent="    ")
