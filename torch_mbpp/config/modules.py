"""The resolver for Python programs: a model and a loss from option names, or what a user's own modules leave open."""

import math
from dataclasses import replace
from typing import Any

from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import build_for, build_loss, build_process, choose_for_data, resolve
from torch_mbpp.config.reporting import warn_of_unread_versions
from torch_mbpp.data import Panel
from torch_mbpp.data.panel import check_window
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.exogenous import Seasonal
from torch_mbpp.fitting.setup import default_loss, default_model
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import Objective
from torch_mbpp.processes import MBPP, Process


def model_and_loss(panel: Panel, horizon: int = 0, **options: Any) -> tuple[Process, Objective]:
    """What ``mbpp fit`` would build for these data, for ``MBPPModule``, :func:`~torch_mbpp.fit` or a loop of your own.

    Args:
        panel: The data, which say what ``auto`` means and which drivers get a weight.
        horizon: How far the fit is to forecast. The loss ``auto`` depends on it.
        options: The command's flags for the model, with underscores: ``kernel``, ``background``, ``loss`` and so on.

    Example:
        >>> model, loss = model_and_loss(Panel([3, 5, 4]), kernel="gamma", background="constant")
        >>> type(model.kernel).__name__, type(loss).__name__
        ('GammaKernel', 'ConditionalLoss')
    """
    # Here, so that fit does not wait for the parser.
    from torch_mbpp.config.settings import checked

    if not isinstance(panel, Panel):
        raise InputError(f"panel must be a Panel, not {type(panel).__name__}. Use read_table or Panel(counts).")
    check_window(None, horizon)
    for name in options.keys() - vars(ModelOptions()).keys():
        raise InputError(f"{name!r} is no option of the model. Choose from {list(vars(ModelOptions()))}.")
    if options.get("rivals") == "on":
        warn_of_no_effect("rivals", "they are no part of the modules. Pass it to fit")
    resolved, _ = resolve(ModelOptions(**checked("fit", options, "The call to model_and_loss")), panel, horizon)
    task = build_for(resolved, panel)
    return task.model, task.loss


def complete(
    model: Process | Kernel, loss: Objective | str | None, panel: Panel, horizon: int = 0
) -> tuple[Process, Objective]:
    """A process for a bare kernel, and a loss for a name or for ``None``. The caller's modules are not changed."""
    if not isinstance(loss, str):
        process = default_model(model, panel) if isinstance(model, Kernel) else model
        warn_of_unread_versions(process, panel)
        return process, default_loss(panel) if loss is None else loss
    options, _ = choose_for_data(options_of(model, loss), panel, horizon)
    if isinstance(model, Kernel):
        model = build_process(options, panel.driver_names, panel.separable, model, panel=panel)
    warn_of_unread_versions(model, panel)
    return model, build_loss(options, panel.separable)


def options_of(model: Process | Kernel, loss: Objective | str | None) -> ModelOptions:
    """As much of the user's own modules as the choices under ``auto`` depend on."""
    options = ModelOptions(loss=loss if isinstance(loss, str) else type(loss).__name__)
    if isinstance(model, MBPP):
        seasons = [math.ceil(part.period) for part in model.modules() if isinstance(part, Seasonal)]
        options = replace(options, method=model.method, season=max(seasons, default=None))
        if model.needs_filter or model.background is not None:
            # Any factor asks for the same loss and rule as a drift.
            options = replace(options, drift="both")
    return options
