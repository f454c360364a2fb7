"""``mb.fit_regions``."""

import copy
from collections.abc import Mapping
from typing import Any

from torch_mbpp.config.sharing import Names, declare_sharing
from torch_mbpp.errors import InputError
from torch_mbpp.inference import regions
from torch_mbpp.io.sources import as_panel
from torch_mbpp.parameters.module import is_view
from torch_mbpp.processes.regions import Regions


def fit_regions(
    model: Regions,
    data: Any,
    *,
    train: int | None = None,
    shared: Names = (),
    pooled: Names = (),
    priors: Mapping[str, Any] | None = None,
    max_iterations: int = 200,
) -> regions.RegionsResult:
    """Fit regions as one system, by the likelihood of each count given the earlier ones, in float64 on the CPU.

    Args:
        model: A template, which is left unchanged. It says what is frozen or bounded, and where the search starts.
        data: As for :func:`~torch_mbpp.fit`, with a series for each region. Dated series may start at different times.
        train: Fit only the first so many intervals, counted from the earliest region's start.
        shared: ``nu`` and ``spread`` are pooled, unless they are named here.
        pooled: Further parameters with a value for each region, drawn towards a common one.
        priors: A density for each named parameter; for a pooled one, that of its centre.
        max_iterations: The most steps.
    """
    if not isinstance(model, Regions) or is_view(model):
        raise InputError(f"model must be a Regions, and no view of one, but got a {type(model).__name__}.")
    template = declare_sharing(copy.deepcopy(model), shared, pooled, priors or {})
    return regions.fit_regions(template, as_panel(data), train, max_iterations)
