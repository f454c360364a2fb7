"""Fitting several kernels to the same data."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch_mbpp.config.recipes import choose
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.setup import as_panel
from torch_mbpp.inference.estimation import fit
from torch_mbpp.kernels import KERNELS, Kernel
from torch_mbpp.losses import ConditionalLoss, EndogenousConditionalLoss, Objective
from torch_mbpp.processes import Process

if TYPE_CHECKING:
    import pandas as pd


def compare_kernels(
    data: Any,
    kernels: Sequence[str] | Mapping[str, Kernel] = tuple(KERNELS),
    loss: Objective | None = None,
    model: Callable[[Kernel], Process] | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """A row per series and kernel, best first by AIC. ``delta_aic`` under about 2 means no real preference.

    Args:
        data: As for :func:`fit`.
        kernels: Names, or ``{label: kernel}``.
        loss: A likelihood; by default the conditional one with dispersion for counts, and PP-LL for event times.
        model: Builds the process from a kernel; by default as :func:`fit` does.
        options: Passed to :func:`fit`.
    """
    import pandas as pd

    panel = as_panel(data)
    if loss is None and not panel.has_event_times:
        loss = (EndogenousConditionalLoss if panel.separable else ConditionalLoss)(dispersion=True)
    if loss is not None and not loss.traits().is_likelihood:
        raise InputError(f"{type(loss).__name__} is no likelihood, so it has no AIC. Use ConditionalLoss or ICLLLoss.")
    named = kernels if isinstance(kernels, Mapping) else {name: choose(KERNELS, name, "kernel")() for name in kernels}
    if not named:
        raise InputError("kernels is empty. Name at least one.")
    frames = []
    for name, kernel in named.items():
        result = fit(model(kernel) if model else kernel, panel, loss, **options)
        frame = result.to_frame()[["id", "status", "branching_ratio", "branching_ratio_low", "branching_ratio_high"]]
        frames.append(frame.assign(kernel=name).join(result.checks()[["log_likelihood", "aic", "bic"]]))
    table = pd.concat(frames).rename_axis("row").sort_values(["row", "aic"]).reset_index(drop=True)
    table.insert(1, "kernel", table.pop("kernel"))
    return table.assign(delta_aic=table["aic"] - table.groupby("id")["aic"].transform("min"))
