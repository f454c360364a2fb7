"""The Lightning part of ``mbpp train``, which forecasting from a saved network does without."""

from dataclasses import replace
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import Checkpoint

from torch_mbpp.cli._trainer import make_trainer, quiet_lightning
from torch_mbpp.cli.main import say
from torch_mbpp.config.network_options import TrainOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.saved_network import SavedNetwork
from torch_mbpp.networks import MBPPNetwork
from torch_mbpp.networks.checks import check_sizes
from torch_mbpp.networks.encoder_config import build_encoder, resolve_encoder
from torch_mbpp.training import NetworkDataModule, NetworkModule

_LONGEST_CONTEXT = 120


class _CheckpointEveryEpoch(Checkpoint):
    """By renaming, so that a kill leaves the last whole one."""

    def __init__(self, folder: RunFolder, settings: dict[str, Any]) -> None:
        self.path, self.settings = folder.checkpoint, settings

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["network"] = self.settings

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        partial = self.path.with_suffix(".partial")
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            partial.replace(self.path)


def train_network(
    panel: Panel, options: TrainOptions, folder: RunFolder
) -> tuple[SavedNetwork, TrainOptions, np.ndarray, dict[str, Any]]:
    """Returns the calibrated network, the options resolved, each series' split, and how the training went."""
    check_sizes(epochs=options.epochs)
    split = {name: getattr(options, name) for name in ("horizon", "batch_size", "validation", "test", "seed")}
    data = NetworkDataModule(panel, options.train, **split)
    say(", ".join(f"{len(rows):,} {name} series" for name, rows in data.splits.items()) + ".")
    # A longer context would have weights that no training step reaches.
    longest = int(data._latest[data.splits["train"]].max())
    context = min(longest, _LONGEST_CONTEXT) if options.context is None else options.context
    if context > longest:
        raise InputError(f"context is {context}, but no training history is longer than {longest}. Lower it.")
    encoder = resolve_encoder(options.encoder)
    options = replace(options, context=context, encoder=encoder)

    torch.manual_seed(options.seed)
    network = MBPPNetwork(panel.driver_names, horizon=options.horizon, context=context, encoder=build_encoder(encoder))
    names = ("learning_rate", "weight_decay", "patience", "hide_drivers", "seed")
    module = NetworkModule(network, **{name: getattr(options, name) for name in names})
    resume_from = folder.checkpoint if folder.resume and folder.checkpoint.exists() else None
    settings = {"encoder": encoder, "context": context}
    if resume_from:
        _check_checkpoint(folder, settings)
    with quiet_lightning():
        saver = _CheckpointEveryEpoch(folder, settings)
        trainer = make_trainer(folder, options.trainer, saver, max_epochs=options.epochs)
        trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
    if not module.best_epoch:
        raise InputError("The training was never validated. Leave out the trainer settings that skip validation.")

    splits = np.empty(len(panel), dtype=object)
    for name, rows in data.splits.items():
        splits[rows] = name
    progress = {"epochs": trainer.current_epoch, "best_epoch": int(module.best_epoch)}
    network.to("cpu", torch.float64)
    return (
        SavedNetwork(network, module.calibrate(data)),
        options,
        splits,
        progress | {"val_loss": module.best_loss.item()},
    )


def _check_checkpoint(folder: RunFolder, settings: dict[str, Any]) -> None:
    """Before Lightning loads weights of other shapes, which would fail without saying why."""
    saved = torch.load(folder.checkpoint, map_location="cpu", weights_only=True).get("network")
    if saved != settings:
        raise InputError(f"The interrupted run had {saved}, not {settings}. Use those, or --overwrite to restart.")
