"""The work of ``fit``."""

from torch_mbpp.config.options import FitOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.linked import ready_to_take_apart
from torch_mbpp.fitting.setup import default_device, problem_of_each_series
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import ForecastRule, FutureDrivers
from torch_mbpp.forecasting.continuation import check_exact
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.estimation import fit
from torch_mbpp.inference.event_forecasts import check_event_forecast, check_for_events
from torch_mbpp.inference.streams.ahead import check_ahead
from torch_mbpp.io.saved_fit import save_fit
from torch_mbpp.modulation.drift import shared_drift
from torch_mbpp.processes.filter.dice import check_draws
from torch_mbpp.reporting.event_forecasts import predictor_of
from torch_mbpp.training.one_batch import is_one_step, save_checkpoint, write_log
from torch_mbpp.workflows import _regions
from torch_mbpp.workflows._job import Job, Outcome
from torch_mbpp.workflows._processes import is_first_process, is_under_torchrun
from torch_mbpp.workflows._steps import choose_model, for_later_forecasts, read_data, write_results
from torch_mbpp.workflows.estimation import with_rivals


def work(job: Job) -> Outcome | None:
    return (_regions.fit if job.settings["neighbours"] else fit_panel)(job, read_data(job))


def fit_panel(job: Job, panel: Panel) -> Outcome | None:
    options = job.settings.group(FitOptions)
    drivers = FutureDrivers(options.future_drivers, options.what_if)
    _check_forecast(drivers, panel, options)
    insist = job.settings["rivals"] == "on"
    model, task, rule = choose_model(job, panel)
    if options.horizon and panel.stream_names:
        check_ahead(panel, options.train, options.horizon, rule, drivers)
    elif options.horizon and panel.has_event_times:
        check_for_events(rule, drivers)
        check_event_forecast(task, panel, options.horizon, options.horizon_step)
    elif options.horizon and rule == "paths" and model.blend == "off":
        check_exact(task.model)
    # The blend is chosen after the fit, so the log of the fit scores the model alone.
    result = _solve(job, task, panel, options, "model" if model.blend == "on" else rule)
    if not is_first_process():
        return None
    result = with_rivals(result, insist) if model.rivals == "on" else result
    result = result.blended(options.horizon, drivers=drivers) if model.blend == "on" else result
    predictor = predictor_of(result, options.horizon, rule, drivers, options.horizon_step, options.seed)
    predictor.paths = options.paths
    outcome = write_results(job, predictor, result)
    if job.keeps_files:
        calibration = predictor.calibration if predictor.horizon and not panel.stream_names else None
        run = for_later_forecasts(job) | {
            "forecast": rule,
            "calibration": calibration and calibration.state_dict(),
            "paths": options.paths,
            "seed": options.seed,
            "horizon_step": options.horizon_step,
        }
        save_fit(result, model, job.folder.staging, run)
    return outcome


def _check_forecast(drivers: FutureDrivers, panel: Panel, options: FitOptions) -> None:
    if options.paths is not None:
        check_draws(options.paths, options.seed)
    if not drivers.extra:
        return
    if not options.horizon:
        raise InputError("A what-if changes a forecast, but there is none. Add --horizon.")
    if not panel.stream_names:
        extremes = [panel.lengths.argmin(), panel.lengths.argmax()]
        drivers.batch(panel, extremes, train=options.train, horizon=options.horizon)


def _solve(job: Job, task: Task, panel: Panel, options: FitOptions, rule: ForecastRule) -> FitResult:
    optimiser = {name: getattr(options, name) for name in ("starts", "seed", "max_iterations", "tolerance", "joint")}
    fitter = Fitter(options.starts, options.seed, options.max_iterations, options.tolerance)
    problem = problem_of_each_series(panel, None, options.joint)[0]
    panel = ready_to_take_apart(fitter, task, panel, problem, options.train)
    if shared_drift(task) is not None and panel.common is None:
        # All series are filtered together at every step, so there are no batches to checkpoint between.
        return fit(task.model, panel, task.loss, train=options.train, **optimiser)
    horizon = 0 if panel.stream_names else options.horizon
    if _needs_no_trainer(job, options) and is_one_step(task, panel, options.train, options.batch_size, options.joint):
        result = fit(task.model, panel, task.loss, train=options.train, batch_size=options.batch_size, **optimiser)
        if job.keeps_files:
            save_checkpoint(job.folder.checkpoint, task, result, fitter, rule, options.batch_size)
            write_log(job.folder.log, result, horizon, rule)
        return result
    # Here, because Lightning takes seconds to load.
    from torch_mbpp.training import MBPPDataModule, MBPPModule
    from torch_mbpp.workflows._trainer import Checkpoints, run_trainer

    data = MBPPDataModule(panel, options.train, horizon, options.batch_size)
    module = MBPPModule(task.model, task.loss, forecast=rule, **optimiser)
    # The module stops the run once the fit is done.
    run_trainer(module, data, Checkpoints(job.folder, "batch"), options.trainer, epochs=-1)
    return module.result()


def _needs_no_trainer(job: Job, options: FitOptions) -> bool:
    resumes = job.folder.resume and job.folder.checkpoint.exists()
    return not (options.trainer or resumes or is_under_torchrun()) and default_device().type == "cpu"
