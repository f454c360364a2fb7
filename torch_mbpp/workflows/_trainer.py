"""The ``Trainer`` of a workflow: quiet, on CUDA or the CPU, with a checkpoint after every step."""

import inspect
import logging
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import jsonargparse
import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import Callback, Checkpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

from torch_mbpp.errors import InputError
from torch_mbpp.fitting.setup import default_device
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.training import MBPPDataModule
from torch_mbpp.workflows._processes import is_first_process


class _PassOnInterrupt(Callback):
    """Lightning answers Ctrl-C with a bare exit code of 1, which would read as bad input."""

    def on_exception(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, exception: BaseException
    ) -> None:
        if isinstance(exception, KeyboardInterrupt):
            raise exception


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's tips, banners and advice on data loaders."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        for advice in ("LeafSpec", "Checkpoint directory", "Experiment logs directory", "across ranks is zero"):
            warnings.filterwarnings("ignore", f".*{advice}")
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _own_rank() -> Iterator[None]:
    """Lightning read a rank from the environment on import, and its logger writes only if that is 0."""
    state = vars(rank_zero_only)
    before = state["rank"]
    state["rank"] = 0 if is_first_process() else before or 1
    try:
        yield
    finally:
        state["rank"] = before


def run_trainer(
    module: lightning.LightningModule,
    data: lightning.LightningDataModule,
    checkpoints: "Checkpoints",
    overrides: dict[str, Any],
    epochs: int,
) -> lightning.Trainer:
    """Train from the start, or from the folder's checkpoint if the run resumes."""
    resume_from = checkpoints.to_resume()
    if isinstance(data, MBPPDataModule):
        # These checkpoints serve only to resume, which reads the data again.
        data.save_data = False
    with quiet_lightning(), _own_rank():
        trainer = _make_trainer(checkpoints.folder, overrides, checkpoints, max_epochs=epochs)
        trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
    return trainer


def _make_trainer(folder: RunFolder, overrides: dict[str, Any], *callbacks: Callback, **own: Any) -> lightning.Trainer:
    defaults: dict[str, Any] = {
        "accelerator": default_device().type,
        "devices": 1,
        "default_root_dir": folder.work,
        "logger": CSVLogger(folder.work, name="log", version=""),
        "log_every_n_steps": 1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_progress_bar": sys.stdout.isatty(),
    }
    arguments = defaults | own | _instantiate(overrides)
    extra = arguments.get("callbacks") or []
    arguments["callbacks"] = [_PassOnInterrupt(), *callbacks, *(extra if isinstance(extra, list) else [extra])]
    try:
        return lightning.Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the trainer settings {overrides}: {error}") from None


class Checkpoints(Checkpoint):
    """Lightning's own saving may copy across file systems, which a kill would leave half done. This renames.

    ``notes`` are further entries of each checkpoint, which a resumed run must share.
    """

    def __init__(self, folder: RunFolder, every: Literal["batch", "epoch"], **notes: Any) -> None:
        self.folder, self.path, self.every, self.notes = folder, folder.checkpoint, every, notes

    def to_resume(self) -> Path | None:
        if not (self.folder.resume and self.path.exists()):
            return None
        if not _is_whole(self.path):
            raise InputError(f"{self.path} is damaged, so the run cannot resume. Restart it with --overwrite.")
        # Before Lightning loads weights of other shapes, which would fail without saying why.
        for name, now in self.notes.items():
            if (then := torch.load(self.path, map_location="cpu", weights_only=True).get(name)) != now:
                raise InputError(f"The interrupted run had {then}, not {now}. Use those, or --overwrite to restart.")
        return self.path

    def on_save_checkpoint(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.update(self.notes)

    def on_train_batch_end(self, trainer: lightning.Trainer, *step: Any, **named: Any) -> None:
        if self.every == "batch":
            self._save(trainer)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if self.every == "epoch":
            self._save(trainer)

    def _save(self, trainer: lightning.Trainer) -> None:
        partial = self.path.with_suffix(".partial")
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            partial.replace(self.path)


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except zipfile.BadZipFile:
        return False


def _instantiate(overrides: dict[str, Any]) -> dict[str, Any]:
    """Check the section against the Trainer's signature, and build any ``class_path`` in it, as LightningCLI does."""
    if not overrides:
        return {}
    for name in overrides.keys() - inspect.signature(lightning.Trainer).parameters.keys():
        raise InputError(f"trainer has the unknown key {name!r}. Its keys are the arguments of Lightning's Trainer.")
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(lightning.Trainer, instantiate=False)
    try:
        built = parser.instantiate(parser.parse_object(overrides))
    except jsonargparse.ArgumentError as error:
        raise InputError(f"In the trainer section: {str(error).splitlines()[0]} {overrides}") from None
    return {name: built[name] for name in overrides}
