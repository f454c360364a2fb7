"""A fit in words."""

import math
import textwrap
from collections import Counter
from typing import TYPE_CHECKING

import torch

from torch_mbpp.fitting.status import STATUSES
from torch_mbpp.inference.final_size import final_size_notes
from torch_mbpp.inference.uncertainty import RATIO, Estimate
from torch_mbpp.inference.warnings import FOR_THE_RATIO, describe

if TYPE_CHECKING:
    from torch_mbpp.inference.result import FitResult

_FEW = 3
_RARE = 0.2
_SETTLED = ("converged", "at_bound")
_STREAMS = (
    "branching_ratio is the spectral radius of all the streams, and ratio_a_to_b the events in b that one in a brings. "
    "That is association, not proof of cause."
)
_TUNED = (
    "This fit is tuned for forecasts, so its kappa is no estimate of the branching ratio. For that, use "
    f"{FOR_THE_RATIO}."
)
_MOVES = "The ratio moves, so branching_ratio is its mean over all events. The trajectory has its path."


class Summary(str):
    """Text that a notebook or a prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def summarise(result: "FitResult") -> Summary:
    parts = type(result.model).__name__, type(result.model.kernel).__name__, type(result.criterion).__name__
    return Summary("\n".join([", ".join(parts), *describe_rows(result)]))


def describe_rows(result: "FitResult") -> list[str]:
    """Each fit in full if there are few, and else their spread."""
    notes = {
        _TUNED: result.is_tuned_for_forecasts,
        _MOVES: result.model.branching is not None,
        _STREAMS: result.data.stream_names,
    }
    is_few = len(result) <= _FEW
    lines = [line for row in range(len(result)) for line in _one(result, row)] if is_few else _spread(result)
    lines += _common(result) + [_note("Note", text) for text, applies in notes.items() if applies]
    return lines + (_warnings_by_name(result) if is_few else _warnings_by_count(result))


def _spread(result: "FitResult") -> list[str]:
    statuses = Counter(result.status).most_common()
    lines = [f"{len(result):,} fits: " + ", ".join(f"{count:,} {status}" for status, count in statuses)]
    lines += [_note(status, STATUSES[status]) for status, _ in statuses if status not in _SETTLED]
    lines += [f"  {'':{_width(result)}}{'10%':>11}{'median':>11}{'90%':>11}"] * bool(shown := _shown(result))
    for name, estimate in shown.items():
        spread = (estimate.value.nanquantile(share).item() for share in (0.1, 0.5, 0.9))
        lines.append(f"  {name:{_width(result)}}" + "".join(f"{value:11.4g}" for value in spread))
    return lines


def _warnings_by_name(result: "FitResult") -> list[str]:
    whose: dict[str, list[str]] = {}
    for name, messages in zip(result.ids, result.warnings, strict=True):
        for message in messages:
            whose.setdefault(message, []).append(str(name))
    return [_note("Warning" + f" for {', '.join(ids)}" * (len(result) > 1), text) for text, ids in whose.items()]


def _warnings_by_count(result: "FitResult") -> list[str]:
    """Those that few fits have are only named."""
    kinds, index = result.warning_kinds
    full: Counter[tuple[str, str]] = Counter()
    brief: Counter[str] = Counter()
    for kind, count in Counter(index.tolist()).items():
        full.update({(describe(cause, brief=True), describe(cause)): count for cause in kinds[kind]})
        brief.update({describe(cause, brief=True): count for cause in kinds[kind]})
    rare = {name: count for name, count in brief.most_common() if count < _RARE * len(result)}
    lines = [_note(f"Warning for {count:,}", text) for (name, text), count in full.most_common() if name not in rare]
    named = "; ".join(f"{name} ({count:,})" for name, count in rare.items())
    return lines + [_note("Warnings for a few", f"{named}.")] * bool(rare)


def _shown(result: "FitResult") -> dict[str, Estimate]:
    """Without what was not fitted, what is told as shared, and a kappa that is the branching ratio."""
    estimates = result.estimates
    hidden = {name for name, slot in result.task.parameter_slots().items() if not slot.is_free} | {*result.shared}
    ratio, kappa = estimates[RATIO].value, estimates.get("kappa")
    repeats = kappa is not None and torch.allclose(kappa.value, ratio, rtol=1e-9, atol=0, equal_nan=True)
    if result.is_tuned_for_forecasts or (repeats and "kappa" in result.shared):
        hidden.add(RATIO)
    elif repeats:
        hidden.add("kappa")
    return {name: one for name, one in estimates.items() if name not in hidden}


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
    return lines


def _note(label: str, message: str) -> str:
    return textwrap.fill(f"{label}: {message}", 100, initial_indent="  ", subsequent_indent="    ")
