"""``mb.fit`` and ``mb.backtest``: modules of your own, on data in any form."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch

from torch_mbpp.config.modules import complete, options_of
from torch_mbpp.config.recipes import resolve_rule, wants_blend, wants_rivals
from torch_mbpp.config.sharing import Names, declare_sharing
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.fitting.fitter import BATCH_SIZE, Fitter
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import ForecastRule, FutureDrivers
from torch_mbpp.forecasting.baselines import WEEK
from torch_mbpp.forecasting.future_drivers import KNOWN
from torch_mbpp.inference import Backtest, FitResult, backtesting, estimation
from torch_mbpp.inference.contest import can_compete
from torch_mbpp.io.sources import as_panel
from torch_mbpp.kernels import Kernel
from torch_mbpp.losses import Objective
from torch_mbpp.modulation.column import covariates_until
from torch_mbpp.parameters.module import is_view
from torch_mbpp.processes import Process
from torch_mbpp.processes.regions import Regions


def fit(
    model: Process | Kernel,
    data: Any,
    loss: Objective | str | None = None,
    *,
    train: int | None = None,
    joint: bool = False,
    groups: Any = None,
    shared: Names = (),
    pooled: Names = (),
    priors: Mapping[str, Any] | None = None,
    rivals: Literal["auto", "on", "off"] = "auto",
    starts: int = Fitter.starts,
    seed: int = Fitter.seed,
    max_iterations: int = Fitter.max_iterations,
    tolerance: float = Fitter.tolerance,
    warm_start: bool = False,
    batch_size: int = 2 * BATCH_SIZE,
    device: torch.device | str | None = None,
) -> FitResult:
    """Fit a model to each series, all at once, by Levenberg–Marquardt from several starts.

    The model is a template and is left unchanged: it says what is frozen, bounded, shared or pooled, and what has a
    prior. Starts and default bounds come from each series' own size and time scale. No series affects another, except
    through a shared or pooled parameter. If some free parameters have a row per series, the scalar ones are shared.

    Args:
        model: The process to fit. Given only a kernel, the process and exogenous function follow from the data:
            the observed immigrants if there are any, or else :class:`~torch_mbpp.Augmented` with the drivers.
        data: A :class:`~torch_mbpp.Panel`, counts on unit intervals in any form that it takes, or a table with the
            usual column names, as a DataFrame or a file.
        loss: By default IC-LL for counts and PP-LL for event times; endogenous if the data have immigrants.
            ``"auto"`` chooses as ``mbpp fit`` does without a horizon, and is the one for estimating the branching
            ratio. The other names of ``--loss`` serve too.
        train: Fit only the first so many intervals of each series.
        joint: Fit one set of parameters to all the series together.
        groups: A label for each series; those with the same label share a set of parameters.
        shared: Parameters with one value for all series. ``"kernel"`` stands for all of the kernel's.
        pooled: Parameters with a value for each series, drawn towards a common one by an amount that is learnt.
        priors: A density for each named parameter: from ``torch.distributions``, or such as ``{"beta": [2, 2]}``.
        rivals: Set self-excitation against a moving background, a weekly pattern and noise, and take the branching
            ratio's interval from them all. ``"auto"`` does so if the loss is ``"auto"``.
        starts: Starting points for each set. Those that fall far behind the best are dropped early. The power
            law under ``"hip"`` gets four more, at the corners of its shape's range.
        seed: Chooses the starts. The same seed gives the same fit.
        max_iterations: The most steps from one start.
        tolerance: A start stops when a step could lower its loss by less than this fraction.
        warm_start: Take the model's own values as the first start.
        batch_size: The most series fitted at once. It changes speed and memory, not results.
        device: CUDA where there is one, else the CPU. The work is in float64.

    Example:
        >>> import torch_mbpp as mb
        >>> truth = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=20.0))
        >>> result = fit(mb.MBPP(mb.ExponentialKernel(), mb.Constant()), truth(range(31)).detach())
        >>> result.status, round(result.parameters["kappa"].item(), 3)
        (['converged'], 0.6)
    """
    if isinstance(model, Regions):
        raise InputError("Regions are one system, not separate series. Fit them with fit_regions.")
    panel = as_panel(data)
    if train is not None and panel.has_event_times:
        warn_of_no_effect("train", "it counts intervals, and all the event times are fitted. Give an earlier end")
    process, criterion = _linked(
        *complete(model, loss, covariates_until(panel, train)), shared, pooled, priors, joint or len(panel) == 1
    )
    result = estimation.fit(
        process,
        panel,
        criterion,
        train=train,
        joint=joint,
        groups=groups,
        starts=starts,
        seed=seed,
        max_iterations=max_iterations,
        tolerance=tolerance,
        warm_start=warm_start,
        batch_size=batch_size,
        device=device,
    )
    is_wanted = wants_rivals(replace(options_of(model, loss), rivals=rivals), result.model, panel, 0)
    return with_rivals(result, insist=rivals == "on") if is_wanted else result


def with_rivals(result: FitResult, insist: bool) -> FitResult:
    """The fit against its rivals, if it has a branching ratio to defend. ``insist`` says that the user asked."""
    if can_compete(result.task):
        return result.against_rivals()
    if insist:
        warn_of_no_effect("rivals", "they need the conditional loss, and a branching ratio that is free and constant")
    return result


def backtest(
    model: Process | Kernel,
    data: Any,
    loss: Objective | str | None = None,
    *,
    origins: Sequence[int],
    horizon: int,
    rule: ForecastRule | Literal["auto"] = "model",
    drivers: FutureDrivers = KNOWN,
    baselines: Sequence[str] = backtesting.BASELINES,
    season: int = WEEK,
    paths: int | None = None,
    blend: Literal["auto", "on", "off"] = "auto",
    shared: Names = (),
    pooled: Names = (),
    priors: Mapping[str, Any] | None = None,
    **fitting: Any,
) -> Backtest:
    """Fit to the intervals up to each origin, forecast, and score the counts that came next.

    Every method's intervals rest on what came before the origin, and revised counts are seen as they then stood.

    Args:
        model: As for :func:`~torch_mbpp.fit`, like ``data`` and ``loss``; but the loss ``"auto"`` is that which
            ``mbpp backtest`` chooses for the horizon.
        origins: The numbers of intervals to train on. A series takes part in those that it runs past.
        horizon: The number of intervals to forecast from each.
        rule: As for :meth:`FitResult.forecast`, like ``drivers``. ``"auto"`` chooses as the command does.
        baselines: Any of ``"last_week"``; ``"scaled_median"``, the last week's median times a factor learnt before
            the origin; ``"seasonal_naive"``; ``"hip"``, which needs unit intervals; and, only if named, ``"flat"``.
        season: The number of intervals in the season of ``"seasonal_naive"``.
        paths: How many the rule ``"paths"`` draws, as in :meth:`FitResult.predictive`.
        blend: Under the rule ``"paths"``, forecast by :meth:`FitResult.blended`. ``"auto"`` does so if the loss is
            ``"auto"``.
        shared: As for ``fit``, like ``pooled`` and ``priors``. They apply to the model alone.
        fitting: Further arguments of ``fit``, such as ``starts``.
    """
    panel = as_panel(data)
    backtesting.check_backtest(panel, origins, horizon, "model" if rule == "auto" else rule, drivers, baselines)
    if season != WEEK and "seasonal_naive" not in baselines:
        warn_of_no_effect("season", "it is that of seasonal_naive, which is not among the baselines")
    if drivers != KNOWN and not panel.storage.drivers:
        warn_of_no_effect("drivers", "the data have none")
    one_set = fitting.get("joint") or len(panel) == 1
    process, criterion = _linked(
        *complete(model, loss, covariates_until(panel, min(origins)), horizon), shared, pooled, priors, one_set
    )
    asked = replace(options_of(model, loss), blend=blend)
    rule = resolve_rule(rule, asked, horizon, panel)
    blends = wants_blend(asked, rule, horizon, panel)
    if blend == "on" and not blends:
        warn_of_no_effect("blend", "it is for the rule paths")
    if paths is not None and rule != "paths":
        warn_of_no_effect("paths", "it is for the rule paths")
    return backtesting.backtest(
        process,
        panel,
        criterion,
        origins=origins,
        horizon=horizon,
        rule=rule,
        drivers=drivers,
        baselines=baselines,
        season=season,
        paths=paths,
        prepare=lambda result: result.blended(horizon, drivers=drivers) if blends else result,
        **fitting,
    )


def _linked(
    model: Process, loss: Objective, shared: Names, pooled: Names, priors: Mapping[str, Any] | None, one_set: bool
) -> tuple[Process, Objective]:
    """Copies that carry the declarations. What is no model or loss is passed on, for the fit to say so."""
    usable = isinstance(model, Process) and isinstance(loss, Objective) and not is_view(model)
    if not (usable and (shared or pooled or priors)):
        return model, loss
    if shared and one_set:
        warn_of_no_effect("shared", "there is only one set of parameters")
    task = declare_sharing(copy.deepcopy(Task(model, loss)), shared or (), pooled or (), priors or {})
    return task.model, task.loss
