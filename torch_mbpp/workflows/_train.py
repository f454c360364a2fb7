"""The work of ``train``."""

import copy
from dataclasses import replace

import numpy as np
import torch

from torch_mbpp.config.network_options import TrainOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.forecasting.baselines import WEEK
from torch_mbpp.io.saved_network import SavedNetwork, interval_hours, save_network
from torch_mbpp.networks import MBPPNetwork
from torch_mbpp.networks.checks import check_sizes
from torch_mbpp.networks.encoder_config import build_encoder, resolve_encoder
from torch_mbpp.reporting.predictors import NetworkPredictor
from torch_mbpp.training import NetworkDataModule, NetworkModule
from torch_mbpp.workflows._job import Job, Outcome
from torch_mbpp.workflows._processes import is_first_process
from torch_mbpp.workflows._steps import for_later_forecasts, read_data, warn_of_idle, write_results
from torch_mbpp.workflows._trainer import Checkpoints, run_trainer

_LONGEST_CONTEXT = 120


def work(job: Job) -> Outcome | None:
    options = job.settings.group(TrainOptions)
    if options.horizon < 1:
        raise InputError("A network learns by forecasting. Give --horizon, a number of intervals.")
    check_sizes(epochs=options.epochs)
    panel = _without_covariates(job, read_data(job))
    if panel.stream_names:
        raise InputError("A network learns one stream. Leave out --streams, or use mbpp fit.")
    if panel.storage.versions is not None:
        raise InputError("A network knows no incomplete counts. For --as-of use mbpp fit, or keep the latest rows.")
    warn_of_idle(job, panel)
    split = {name: getattr(options, name) for name in ("horizon", "batch_size", "validation", "test", "seed")}
    data = NetworkDataModule(panel, options.train, **split)
    job.say(", ".join(f"{len(rows):,} {name} series" for name, rows in data.splits.items()) + ".")
    encoder, context = resolve_encoder(options.encoder), _context(options, data)
    season = _season(job, panel, context) if options.season is None else options.season
    job.settle(encoder=encoder, context=context, season=season)

    # Training seeds torch, which must not disturb the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(options.seed)
        sizes = {"horizon": options.horizon, "context": context, "season": season}
        network = MBPPNetwork(panel.driver_names, encoder=build_encoder(encoder), **sizes)
        names = ("learning_rate", "weight_decay", "patience", "hide_drivers", "seed")
        module = NetworkModule(network, **{name: getattr(options, name) for name in names})
        shape = {"encoder": encoder, "context": context} | ({"season": season} if season else {})
        checkpoints = Checkpoints(job.folder, "epoch", network=shape)
        epochs = run_trainer(module, data, checkpoints, options.trainer, options.epochs).current_epoch
    if not module.best_epoch:
        raise InputError("The training was never validated. Leave out the trainer settings that skip validation.")
    if not is_first_process():
        return None

    saved = SavedNetwork(network.to("cpu", torch.float64), module.calibrate(data))
    splits = np.empty(len(panel), dtype=object)
    for name, rows in data.splits.items():
        splits[rows] = name
    if job.keeps_files:
        run = for_later_forecasts(job) | {"forecast": "model", "fingerprint": fingerprint(panel)}
        save_network(saved, encoder, panel, splits.tolist(), job.folder.staging, run)
    progress = {"epochs": epochs, "best_epoch": int(module.best_epoch), "val_loss": module.best_loss.item()}
    job.note("Trained for {epochs} epochs, and kept the weights of epoch {best_epoch}.".format(**progress))
    drivers = FutureDrivers(options.future_drivers)
    predictor = NetworkPredictor(saved, panel, options.train, options.horizon, drivers, splits)
    return write_results(job, predictor, saved, training=progress)


def _without_covariates(job: Job, panel: Panel) -> Panel:
    if not panel.covariate_names:
        return panel
    warn_of_no_effect("--covariates or --population", "a network reads only counts and drivers. Use mbpp fit")
    job.settle(covariates=[], population=None)
    plain, drivers = copy.copy(panel), {name: panel.storage.drivers[name] for name in panel.driver_names}
    plain.storage = replace(panel.storage, drivers=drivers, covariates=())
    return plain


def _season(job: Job, panel: Panel, context: int) -> int:
    """A week, if the intervals are days. An interrupted run keeps what it began with."""
    if (path := Checkpoints(job.folder, "epoch").to_resume()) is not None:
        return torch.load(path, map_location="cpu", weights_only=True).get("network", {}).get("season", 0)
    in_days = panel.timeline.unit_name == "day" and bool(panel.batch([0]).edges.diff().median() == 1)
    return WEEK if (in_days or interval_hours(panel) == 24) and context >= 2 * WEEK else 0


def _context(options: TrainOptions, data: NetworkDataModule) -> int:
    """A longer one than any training history would have weights that no step reaches."""
    longest = data.longest_history
    context = min(longest, _LONGEST_CONTEXT) if options.context is None else options.context
    if context > longest:
        raise InputError(f"context is {context}, but no training history is longer than {longest}. Lower it.")
    return context
