"""The report's account of the parameters that series share or pool."""

import math

from torch_mbpp.fitting.status import NO_DATA
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.uncertainty import RATIO
from torch_mbpp.reporting import _wording
from torch_mbpp.reporting._format import number
from torch_mbpp.reporting._html import Html, join, table, tag
from torch_mbpp.reporting._sections import estimate_row, parameter_cell, parameter_names


def shared_names(result: FitResult) -> list[str]:
    """Those of the report's parameters that have one value for all series."""
    ratios = result.branching_ratio[result.branching_ratio.isfinite()]
    one_ratio = result.shared and len(ratios) and ratios.allclose(ratios[0])
    return [name for name in parameter_names(result) if name in result.shared or (name == RATIO and one_ratio)]


def shared_ratio(result: FitResult) -> str:
    """The finding, if all series have the same branching ratio."""
    if RATIO not in shared_names(result):
        return ""
    ratio, row = result.estimates[RATIO], _first_fitted(result)
    sentence = _wording.ratio_sentence(*(part[row].item() for part in (ratio.value, ratio.low, ratio.high)))
    return f"{sentence} The model takes this to be the same in all {len(result):,} series."


def in_common(result: FitResult) -> Html:
    parts = []
    if names := shared_names(result):
        rows = [estimate_row(result, name, _first_fitted(result)) for name in names]
        text = "One value was fitted to all the series. Its interval holds only if they do have one value."
        parts += [tag("p", text), table(["Shared parameter", "Estimate", "95% interval"], rows)]
    if result.pooling:
        rows = []
        for name, pool in result.pooling.items():
            show = _factor if pool.logarithmic else number
            interval = f"{show(pool.spread_low)} to {show(pool.spread_high)}"
            rows.append([parameter_cell(result, name), number(pool.mean), show(pool.spread), interval])
        text = (
            "Each series has its own value, drawn towards the centre. The spread is the standard deviation of the true "
            "values. The estimates differ less than that, most of all where series are short."
        )
        parts += [tag("p", text), table(["Pooled parameter", "Centre", "Spread", "95% interval of the spread"], rows)]
    return join(tag("h2", "What the series have in common"), *parts) if parts else join()


def _first_fitted(result: FitResult) -> int:
    return int((result.solution.status < NO_DATA).long().argmax())


def _factor(spread: float) -> str:
    """A standard deviation of the logarithm."""
    return f"×{number(math.exp(min(spread, 700)))}"
