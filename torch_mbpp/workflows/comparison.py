"""Fitting several kernels to the same data."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import build_loss, choose, choose_for_data
from torch_mbpp.errors import InputError
from torch_mbpp.io.sources import as_panel
from torch_mbpp.kernels import KERNELS, Kernel
from torch_mbpp.losses import Objective
from torch_mbpp.processes import Process
from torch_mbpp.workflows.estimation import fit

if TYPE_CHECKING:
    import pandas as pd


def compare_kernels(
    data: Any,
    kernels: Sequence[str] | Mapping[str, Kernel] = tuple(KERNELS),
    loss: Objective | str | None = None,
    model: Callable[[Kernel], Process] | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """A row per series and kernel, best first by AIC. ``delta_aic`` under about 2 means no real preference.

    Args:
        data: As for :func:`fit`.
        kernels: Names, or ``{label: kernel}``.
        loss: A likelihood or its name; by default ``"auto"``, as for :func:`fit`.
        model: Builds the process from a kernel; by default as :func:`fit` does.
        options: Passed to :func:`fit`.
    """
    import pandas as pd

    panel = as_panel(data)
    if loss is None or isinstance(loss, str):
        loss = build_loss(choose_for_data(ModelOptions(loss=loss or "auto"), panel, 0)[0], panel.separable)
    if not loss.traits().is_likelihood:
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
