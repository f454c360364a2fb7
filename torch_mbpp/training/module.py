"""Fitting every series of a panel under a Lightning ``Trainer``."""

import copy
from dataclasses import asdict
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from torch_mbpp._core.numerics.derivatives import recording_gradients
from torch_mbpp.data import Batch
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.fitter import Fitter, Solution
from torch_mbpp.fitting.groups import alike, single_series
from torch_mbpp.fitting.setup import check_rows, check_suits, warn_of_filled
from torch_mbpp.fitting.status import MAX_ITERATIONS
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.forecasting import ForecastRule, last_week
from torch_mbpp.forecasting.metrics import digest, score_digests
from torch_mbpp.forecasting.rules import check_rule
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.predictions import predicted_counts, predicted_future, without_unfitted
from torch_mbpp.losses import ICLLLoss, Objective
from torch_mbpp.parameters import Parametrised
from torch_mbpp.processes import Process
from torch_mbpp.training._loader import Step
from torch_mbpp.training._ranks import from_all_ranks
from torch_mbpp.training.datamodule import MBPPDataModule

PENDING = -1


class MBPPModule(lightning.LightningModule):
    """Fits each batch to convergence with the optimiser of :func:`~torch_mbpp.fit`, so one epoch is the whole fit.

    Use it with an :class:`MBPPDataModule`, on the CPU or CUDA. Validation logs APE and sMAPE on the horizon, for
    the model and for repeating the last week. To load a checkpoint, pass the same ``model`` and ``loss`` again.

    Args:
        model: A template, as for ``fit``. The module holds a copy, with a row of parameters per series.
        loss: IC-LL by default.
        starts: As for ``fit``, like ``seed``, ``max_iterations`` and ``tolerance``.
        forecast: The forecast rule, ``"model"`` or ``"paper"``.
    """

    status: Tensor
    losses: Tensor
    iterations: Tensor

    def __init__(
        self,
        model: Process,
        loss: Objective | None = None,
        starts: int = Fitter.starts,
        seed: int = Fitter.seed,
        max_iterations: int = Fitter.max_iterations,
        tolerance: float = Fitter.tolerance,
        forecast: ForecastRule = "model",
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["model", "loss"])
        self.automatic_optimization = False
        check_rule(forecast)
        self.rule = forecast
        self.fitter = Fitter(starts, seed, max_iterations, tolerance)
        self.task = copy.deepcopy(Task(model, ICLLLoss() if loss is None else loss)).double()
        self._reset(0)
        self._held_out: list[Tensor] = []
        self._filled: list[Tensor] = []

    @property
    def model(self) -> Process:
        """The model, with a row of parameters for each series of the panel."""
        return self.task.model

    def result(self, datamodule: MBPPDataModule | None = None) -> FitResult:
        """The finished fit, as ``fit`` returns it. A module loaded from a checkpoint needs the ``datamodule``."""
        data = datamodule or self._datamodule
        if len(self.status) != len(data.panel) or (self.status == PENDING).any():
            done = int((self.status != PENDING).sum())
            raise InputError(f"Only {done} of {len(data.panel)} series are fitted. Run or resume trainer.fit first.")
        solution = Solution({}, self.losses, self.status, self.iterations)
        return FitResult(self.task, solution, data.panel, data.panel.ids, np.arange(len(data.panel)), data.train)

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError("Fitting needs float64, which MPS lacks. Use Trainer(accelerator='cpu').")
        panel = self._datamodule.panel
        if len(self.status) not in (0, len(panel)):
            raise InputError(f"The module holds fits of {len(self.status)} series, but the data have {len(panel)}.")
        if not len(self.status):
            check_suits(self.model, self.task.loss, panel)
            check_rows(self.task, len(panel), len(panel))
            self.task.per_series(len(panel), *(coordinate.name for coordinate in free_coordinates(self.task)))
            self._reset(len(panel))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # It never sees a gradient. Lightning counts steps, and so saves checkpoints, only through an optimiser.
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def training_step(self, batch: Step, batch_idx: int) -> None:
        fits = []
        if isinstance(batch, Batch) and len(pending := (self.status[batch.rows] == PENDING).nonzero()[:, 0]):
            batch = batch if len(pending) == len(batch) else batch.take(pending)
            with recording_gradients():
                rows, solution = self.fitter.solve(self.task, alike(single_series(batch, batch.rows)))
            fits.append((rows.cpu(), solution.to("cpu"), batch.filled.cpu()))
        # Every process stores every row, so that any of them can write a whole checkpoint.
        for rows, solution, filled in from_all_ranks(fits):
            self._store(rows.to(self.device), solution.to(self.device))
            self._filled.append(filled)
        self.optimizers().step()  # type: ignore[union-attr]
        done = self.status != PENDING
        self.log("fitted", done.sum().double(), prog_bar=True, batch_size=1)
        self.log("settled", (self.status[done] < MAX_ITERATIONS).double().mean(), prog_bar=True, batch_size=1)

    def on_train_epoch_end(self) -> None:
        if self._filled:
            warn_of_filled(torch.cat(self._filled), self._datamodule.panel, "in the training window")
            self._filled = []
        if not (self.status == PENDING).any():
            self.trainer.should_stop = True

    def validation_step(self, batch: Step, batch_idx: int) -> None:
        if isinstance(batch, Batch) and not self.trainer.sanity_checking:
            parts = self._predict(batch)
            self._held_out.append(digest([parts["forecast"], parts["last_week"]], parts["observed"]).cpu())

    def on_validation_epoch_end(self) -> None:
        parts, self._held_out = from_all_ranks(self._held_out), []
        if not parts:
            return
        scores = score_digests(["model", "last_week"], parts)
        for name, prefix in (("model", "val_"), ("last_week", "val_last_week_")):
            for metric in ("ape", "smape"):
                if (value := scores[name][f"{metric}_mean"]) is not None:
                    self.log(prefix + metric, torch.tensor(value, dtype=torch.float64), prog_bar=metric == "ape")

    def predict_step(self, batch: Step, batch_idx: int) -> dict[str, Tensor]:
        """``rows`` and ``fitted``; with a horizon also ``forecast``, ``last_week`` and ``observed``."""
        if not isinstance(batch, Batch):
            return {}
        if (self.status[batch.rows] == PENDING).any():
            raise InputError("Some series are not fitted yet. Run or resume trainer.fit first.")
        fitted = predicted_counts(self.task.take(batch.rows), batch)
        predictions = {"rows": batch.rows, "fitted": without_unfitted(fitted, self.status[batch.rows], batch)}
        return predictions if batch.future is None else predictions | self._predict(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["mbpp"] = self._settings

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        for name, value in self._settings.items():
            if checkpoint["mbpp"][name] != value and (resuming or name == "classes"):
                raise InputError(
                    f"The checkpoint was made with {name} = {checkpoint['mbpp'][name]}, not {value}. "
                    "Use the same settings, or start afresh."
                )
        self._reset(len(checkpoint["state_dict"]["status"]))

    @property
    def _settings(self) -> dict[str, Any]:
        free = {c.name: list(c.declaration.limits) for c in free_coordinates(self.task)}
        classes = [type(part).__name__ for part in self.task.parametrised_parts()]
        frozen = {name: value for name, value in self.task.values().items() if name not in free}
        return {
            **asdict(self.fitter),
            "classes": classes,
            "free parameters": free,
            "frozen values": fingerprint(frozen)[:12],
            "model options": _plain_settings(self.model),
            "loss options": _plain_settings(self.task.loss),
        }

    @property
    def _datamodule(self) -> MBPPDataModule:
        data = getattr(self._trainer, "datamodule", None)
        if not isinstance(data, MBPPDataModule):
            raise InputError("MBPPModule needs its data as datamodule=MBPPDataModule(...), not as a plain loader.")
        return data

    def _reset(self, series: int) -> None:
        device = self.task.device
        self.register_buffer("status", torch.full((series,), PENDING, device=device))
        self.register_buffer("losses", torch.full((series,), torch.nan, dtype=torch.float64, device=device))
        self.register_buffer("iterations", torch.zeros(series, dtype=torch.int64, device=device))

    def _store(self, rows: Tensor, solution: Solution) -> None:
        for name, value in solution.values.items():
            slot = self.task.parameter_slots(name)[name]
            slot.raw.data[rows] = slot.declaration.domain.encode(value)
        self.status[rows], self.losses[rows] = solution.status, solution.loss
        self.iterations[rows] = solution.iterations

    def _predict(self, batch: Batch) -> dict[str, Tensor]:
        assert batch.future is not None
        status = self.status[batch.rows]
        predicted = predicted_future(self.task.take(batch.rows), batch, self.rule)
        predicted = torch.where(status[:, None] == PENDING, torch.nan, without_unfitted(predicted, status, batch))
        return {"forecast": predicted, "last_week": last_week(batch), "observed": batch.future.observed}


def _plain_settings(module: Parametrised) -> list[str]:
    return [
        f"{name}={value}"
        for part in module.parametrised_parts()
        for name, value in vars(part).items()
        if isinstance(value, int | float | str | list) and not name.startswith(("_", "training"))
    ]
