"""One network across the ACTIVE videos, beside gradient boosting, scored by folds of videos."""

import time
from typing import Any

import lightning
import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from torch import Tensor

import torch_mbpp as mb
from experiments.active_data import HORIZON, TRAIN, videos
from experiments.runner import Run
from torch_mbpp.forecasting import FutureDrivers, ape, last_week, smape
from torch_mbpp.forecasting.baselines import WEEK
from torch_mbpp.forecasting.predictive import WIDEST
from torch_mbpp.networks import History, MBPPNetwork
from torch_mbpp.networks._features import window_features
from torch_mbpp.training import NetworkDataModule, NetworkModule
from torch_mbpp.workflows._trainer import quiet_lightning

_RULES = {"known": FutureDrivers(), "unknown": FutureDrivers("recent_mean")}
_INTERVAL = (0.1, 0.9)
_QUIET: dict[str, Any] = dict.fromkeys(("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
#: The defaults were chosen by their scores on this fold's videos, and on this share of the others as its validation.
_TUNING_FOLD, _TUNING_SHARE = 0, 0.25


def run(
    run: Run,
    data: str,
    driver: str,
    count: int | None,
    folds: int,
    epochs: int,
    trees: int,
    boosting_cutoffs: list[int],
    seed: int,
) -> None:
    panel = videos(data, driver, count)
    fold_of = np.arange(len(panel)) % folds

    def parts(fold: int) -> tuple[mb.Panel, mb.Batch]:
        held_out = panel.batch(np.flatnonzero(fold_of == fold), train=TRAIN, horizon=HORIZON)
        return panel.select(np.flatnonzero(fold_of != fold)), held_out

    def network(fold: int) -> dict[str, Any]:
        return _network(*parts(fold), epochs, seed)

    def boosting(fold: int) -> dict[str, Any]:
        return _boosting(*parts(fold), trees, boosting_cutoffs, seed)

    keys = [(fold,) for fold in range(folds)]
    networks, boosted = (list(run.cells(method, keys).values()) for method in (network, boosting))
    order = torch.from_numpy(np.argsort(np.argsort(fold_of, kind="stable")))

    def joined(cells: list[dict[str, Any]], rule: str, key: str) -> Tensor:
        return torch.cat([torch.tensor(cell[rule][key], dtype=torch.float64) for cell in cells])[order]

    batch = panel.batch(train=TRAIN, horizon=HORIZON)
    observed = batch.ahead.observed
    forecasts = {("Repeat last week", "not used"): last_week(batch)}
    for rule in _RULES:
        forecasts["Gradient boosting", rule] = joined(boosted, rule, "total").expand(-1, HORIZON) / HORIZON
        forecasts["Network", rule] = joined(networks, rule, "forecast")
    run.text(
        f"{len(panel):,} videos in {folds} folds, driven by {driver}; each is forecast by models that never saw it."
    )
    untuned = NetworkDataModule(parts(_TUNING_FOLD)[0], TRAIN, horizon=HORIZON, validation=_TUNING_SHARE).splits[
        "train"
    ]
    is_untuned = np.isin(np.arange(len(panel)), np.flatnonzero(fold_of != _TUNING_FOLD)[untuned])
    _score_table(run, forecasts, observed, torch.from_numpy(is_untuned))

    run.text("Coverage of the network's 80% intervals, in %, for all videos and by fifths of their views so far.")
    fifths = [torch.arange(len(panel)), *batch.counts.sum(1).argsort().tensor_split(5)]
    rows = []
    for rule in _RULES:
        for key, actual in (("days", observed), ("totals", observed.sum(1))):
            low, high = joined(networks, rule, key).unbind(-1)
            inside = torch.where(actual.isnan(), torch.nan, ((low <= actual) & (actual <= high)).double())
            rows.append([rule, key, *(f"{100 * inside[part].nanmean():.1f}" for part in fifths)])
    run.table(["Future drivers", "Of", "All", "Smallest", "2nd", "3rd", "4th", "Largest"], rows)
    outside = sum(cell[rule]["outside"] for cell in networks for rule in _RULES)
    run.text(f"{outside:,} of its forecasts of days and totals lie outside their own q05 to q95.")

    run.text(f"Training each fold's network, with {torch.get_num_threads()} thread(s).")
    header = {"epochs": "Epochs", "best": "Best epoch", "wall": "Seconds", "cpu": "CPU seconds"}
    run.table(["Fold", *header.values()], [[k, *(f"{c[key]:.0f}" for key in header)] for k, c in enumerate(networks)])


def _score_table(run: Run, forecasts: dict[tuple[str, str], Tensor], observed: Tensor, untuned: Tensor) -> None:
    rows = []
    for name, forecast in forecasts.items():
        errors = ape(forecast, observed)
        apart = (ape(forecast[part], observed[part]).nanmean() for part in (untuned, ~untuned))
        scores = errors.nanmean(), *apart, errors.nanquantile(0.5), smape(forecast, observed).nanmean()
        rows.append([*name, *(f"{value:.2f}" for value in scores)])
    run.table(["Method", "Future drivers", "Mean APE", "Not tuned on", "Tuned on", "Median APE", "Mean sMAPE"], rows)


def _network(training: mb.Panel, batch: mb.Batch, epochs: int, seed: int) -> dict[str, Any]:
    wall, cpu = time.perf_counter(), time.process_time()
    torch.manual_seed(seed)
    module = NetworkModule(MBPPNetwork(training.driver_names, horizon=HORIZON, context=TRAIN, season=WEEK), seed=seed)
    data = NetworkDataModule(training, TRAIN, horizon=HORIZON, seed=seed)
    with quiet_lightning():
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, logger=False, **_QUIET)
        trainer.fit(module, datamodule=data)
    calibrations = module.calibrate(data)
    cell: dict[str, Any] = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    for name, rule in _RULES.items():
        with torch.no_grad():
            forecast, calibration = module(batch, rule), calibrations[name]
        bands = (read(forecast, batch, WIDEST) for read in (calibration.quantiles, calibration.total_quantiles))
        pairs = zip((forecast, forecast.sum(1)), bands, strict=True)
        cell[name] = {
            "outside": sum(int(((value < band[..., 0]) | (value > band[..., 1])).sum()) for value, band in pairs),
            "forecast": forecast.tolist(),
            "days": calibration.quantiles(forecast, batch, _INTERVAL).tolist(),
            "totals": calibration.total_quantiles(forecast, batch, _INTERVAL).tolist(),
        }
    return cell | {"epochs": trainer.current_epoch, "best": int(module.best_epoch)}


def _boosting(training: mb.Panel, batch: mb.Batch, trees: int, cutoffs: list[int], seed: int) -> dict[str, Any]:
    """The log total relative to the recent level, by absolute error, from the features that the network reads."""
    windows = [training.batch(train=cutoff, horizon=HORIZON) for cutoff in cutoffs]
    cell = {}
    for rule in _RULES:
        *past, now = (History.of(b, training.driver_names, TRAIN, HORIZON, rule == "known") for b in (*windows, batch))
        features = torch.cat([window_features(history) for history in past])
        totals = torch.cat([window.ahead.observed.sum(1) for window in windows])
        target, seen = totals.log1p() - torch.cat([history.level for history in past]).log(), ~totals.isnan()
        model = HistGradientBoostingRegressor(
            loss="absolute_error", max_iter=trees, learning_rate=0.05, early_stopping=False, random_state=seed
        ).fit(features[seen].numpy(), target[seen].numpy())
        logs = torch.from_numpy(model.predict(window_features(now).numpy())) + now.level.log()
        cell[rule] = {"total": logs.expm1().clamp_min(0)[:, None].tolist()}
    return cell
