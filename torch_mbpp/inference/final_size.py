"""A cascade's final size in words."""

import math
from typing import TYPE_CHECKING

import numpy as np

from torch_mbpp.parameters import Amplitude
from torch_mbpp.processes import Hawkes

if TYPE_CHECKING:
    from torch_mbpp.inference.result import FitResult

_FEW = 3
_NO_CASCADE = (
    "none that is finite, since outside events go on for ever. If the series is one cascade, fit it with "
    "--background none."
)
_MISFIT = "The interval of the final size takes the model as true, but a check of fit fails. It may be far too narrow."
_ALONE = (
    "One cascade cannot tell its own constant ratio, so this final size is far less certain than its interval says. "
    "Fit many with --shared or --pooled, or give --fading or --priors."
)


def final_size_notes(result: "FitResult") -> list[tuple[str, str]]:
    """Labels and sentences; none for a fit that nobody would take for a cascade."""
    if not result.is_cascade:
        marks = result.model.marks if isinstance(result.model, Hawkes) else None
        return [("Final size", _NO_CASCADE)] if marks is not None and marks.kind == "size" else []
    # Where the ratio falls, a path that was given up may yet have ended.
    table, falls = result.final_size().dropna(), result.model.branching is not None
    if len(result.data) <= _FEW:
        columns = (table[name] for name in ("id", "observed", "q10", "q50", "q90", "endless"))
        notes = [
            ("Final size" + f" of {name}" * (len(result.data) > 1), _sentence(falls, *numbers))
            for name, *numbers in zip(*columns, strict=True)
        ]
    else:
        endless, open_ended = (int((table[name] == math.inf).sum()) for name in ("q50", "q90"))
        rest = "outgrow the simulation" if falls else "have no finite final size"
        text = (
            f"of {len(table):,} cascades, {len(table) - open_ended:,} have a finite 80% interval, "
            f"{open_ended - endless:,} have no upper limit, and {endless:,} {rest}."
        )
        notes = [("Final size", text)]
    kinds, index = result.warning_kinds
    misfits = np.mean(["misfit" in kinds[kind] for kind in index]) > 0.5
    return notes + [("Warning", text) for text, holds in ((_ALONE, _is_alone(result)), (_MISFIT, misfits)) if holds]


def _sentence(falls: bool, observed: int, low: float, middle: float, high: float, endless: float) -> str:
    never = f"{endless:.0%} of the simulated futures {'outgrow the simulation' if falls else 'never end'}"
    if middle == math.inf:
        return f"{'none within reach' if falls else 'none that is finite'}. After {observed:,} events, {never}."
    if high == math.inf:
        return f"about {middle:,.0f} events, {observed:,} so far. The 80% interval is from {low:,.0f} up: {never}."
    caution = f" But {never}." if endless >= 0.01 else ""
    return f"about {middle:,.0f} events (80% interval {low:,.0f} to {high:,.0f}), {observed:,} so far.{caution}"


def _is_alone(result: "FitResult") -> bool:
    """Whether nothing but its own events decides a cascade's constant ratio."""
    kernel, linked = result.model.kernel.parameter_slots(), {*result.shared, *result.pooling}
    sizes = {
        name: slot for name, slot in kernel.items() if slot.is_free and isinstance(slot.declaration.domain, Amplitude)
    }
    is_free = any(name not in linked and slot.declaration.prior is None for name, slot in sizes.items())
    return is_free and result.model.branching is None and len(result) == len(result.data)
