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
from torch_mbpp.fitting.groups import alike, problem_batches, single_series
from torch_mbpp.fitting.linked import LinkedFit, Links, check_links
from torch_mbpp.fitting.setup import check_rows, check_suits, default_loss, problem_of_each_series, warn_of_filled
from torch_mbpp.fitting.status import MAX_ITERATIONS
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.forecasting import ForecastRule, last_week
from torch_mbpp.forecasting.metrics import digest, score_digests
from torch_mbpp.forecasting.rules import check_rule
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.predictions import predicted_counts, predicted_future, without_unfitted
from torch_mbpp.losses import EndogenousICLLLoss, EndogenousPPLLLoss, ICLLLoss, Objective, PPLLLoss
from torch_mbpp.parameters import Parametrised
from torch_mbpp.processes import Process
from torch_mbpp.training._loader import Step
from torch_mbpp.training._ranks import from_all_ranks
from torch_mbpp.training.datamodule import MBPPDataModule

PENDING = -1
_DEFAULT_LOSSES = {kind.__name__: kind for kind in (ICLLLoss, EndogenousICLLLoss, PPLLLoss, EndogenousPPLLLoss)}


class MBPPModule(lightning.LightningModule):
    """Fits each batch to convergence with the optimiser of :func:`~torch_mbpp.fit`, so one epoch is the whole fit.

    A joint fit, or one with shared or pooled parameters or priors, takes an epoch for each pass over the data and
    stops the trainer when it is done, so give that ``max_epochs=-1``.

    Use it with an :class:`MBPPDataModule`, on the CPU or CUDA. Validation logs APE and sMAPE on the horizon, for
    the model and for repeating the last week. To load a checkpoint, pass the same ``model`` and ``loss`` again.

    Args:
        model: A template, as for ``fit``. The module holds a copy, with a row of parameters per series.
        loss: By default the one that ``fit`` takes for the data.
        starts: As for ``fit``, like ``seed``, ``max_iterations`` and ``tolerance``.
        forecast: The forecast rule, ``"model"`` or ``"paper"``.
        joint: Fit one set of parameters to all the series together.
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
        joint: bool = False,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["model", "loss"])
        self.automatic_optimization = False
        check_rule(forecast)
        self.rule, self.joint, self._loss_is_default = forecast, joint, loss is None
        self.fitter = Fitter(starts, seed, max_iterations, tolerance)
        self.task = copy.deepcopy(Task(model, ICLLLoss() if loss is None else loss)).double()
        self._reset(0)
        self._held_out: list[Tensor] = []
        self._filled: list[Tensor] = []
        self._linked: LinkedFit | None = None
        self._resumed: dict[str, Any] | None = None

    @property
    def model(self) -> Process:
        """The model, with a row for each series of the panel in every free parameter that is not shared."""
        return self.task.model

    def result(self, datamodule: MBPPDataModule | None = None) -> FitResult:
        """The finished fit, as ``fit`` returns it. A module loaded from a checkpoint needs the ``datamodule``."""
        data = datamodule or self._datamodule
        if len(self.status) != len(data.panel) or (self.status == PENDING).any():
            done = int((self.status != PENDING).sum())
            raise InputError(
                f"Only {done} of {len(data.panel)} series are fitted. Run or resume trainer.fit first, "
                "with max_epochs=-1 if the fit is joint, shares or pools parameters, or has priors."
            )
        rows, ids = problem_of_each_series(data.panel, None, self.joint)
        solution = Solution({}, *(column[: len(ids)] for column in (self.losses, self.status, self.iterations)))
        return FitResult(self.task, solution, data.panel, ids, rows, data.train)

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError("Fitting needs float64, which MPS lacks. Use Trainer(accelerator='cpu').")
        panel = self._datamodule.panel
        if len(self.status) not in (0, len(panel)):
            raise InputError(f"The module holds fits of {len(self.status)} series, but the data have {len(panel)}.")
        if not len(self.status):
            if self._loss_is_default:
                self.task.loss = default_loss(panel)
            problems = 1 if self.joint else len(panel)
            check_suits(self.model, self.task.loss, panel)
            check_rows(self.task, problems, len(panel))
            check_links(self.task, problems, self.joint)
            values = self.task.values()
            for c in Links.of(self.task, len(panel), self.joint).coordinates:
                value = values[c.name].detach().reshape(-1)
                self.task.set(**{c.name: value[0] if c.declaration.sharing == "shared" else value.expand(len(panel))})
            self._reset(len(panel))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # It never sees a gradient. Lightning counts steps, and so saves checkpoints, only through an optimiser.
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def on_train_start(self) -> None:
        data, links = self._datamodule, Links.of(self.task, len(self.status), self.joint)
        self._linked = None
        if links and (self.status == PENDING).any():
            series = np.arange(len(data.panel))
            with recording_gradients():
                groups = problem_batches(data.panel, series, data.train, data.batch_size, self.device)
                self._linked = LinkedFit(self.fitter, self.task, links, groups, len(series), self.joint)
            if self._resumed is not None:
                self._linked.load_state_dict(self._resumed)

    def training_step(self, batch: Step, batch_idx: int) -> None:
        with recording_gradients():
            if self._linked is None:
                self._fit_alone(batch)
            else:
                self._take_part_in_pass(self._linked, batch)
        self.optimizers().step()  # type: ignore[union-attr]
        done = self.status != PENDING
        self.log("fitted", done.sum().double(), prog_bar=True, batch_size=1)
        if done.any():
            self.log("settled", (self.status[done] < MAX_ITERATIONS).double().mean(), prog_bar=True, batch_size=1)

    def on_train_epoch_end(self) -> None:
        if self._filled:
            warn_of_filled(torch.cat(self._filled), self._datamodule.panel, "in the training window")
            self._filled = []
        if not (self.status == PENDING).any():
            self.trainer.should_stop = True

    def validation_step(self, batch: Step, batch_idx: int) -> None:
        if isinstance(batch, Batch) and not self.trainer.sanity_checking and (self.status != PENDING).any():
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
        if self._linked is not None and not self._linked.finished:
            checkpoint["mbpp_passes"] = self._linked.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        saved = {"joint": False, "sharing and priors": {}} | checkpoint["mbpp"]
        if self._loss_is_default and not resuming:
            self.task.loss = _DEFAULT_LOSSES.get(saved["classes"][-1], ICLLLoss)()
        for name, value in self._settings.items():
            if saved[name] != value and (resuming or name in ("classes", "joint", "sharing and priors")):
                raise InputError(
                    f"The checkpoint was made with {name} = {saved[name]}, not {value}. "
                    "Use the same settings, or start afresh."
                )
        self._reset(len(checkpoint["state_dict"]["status"]))
        self._resumed = checkpoint.get("mbpp_passes") if resuming else None

    @property
    def _settings(self) -> dict[str, Any]:
        free = {c.name: list(c.declaration.limits) for c in free_coordinates(self.task)}
        classes = [type(part).__name__ for part in self.task.parametrised_parts()]
        frozen = {name: value for name, value in self.task.values().items() if name not in free}
        linked = [c for c in free_coordinates(self.task) if c.declaration.sharing or c.declaration.prior]
        return {
            **asdict(self.fitter),
            "joint": self.joint,
            "sharing and priors": {c.name: [c.declaration.sharing, repr(c.declaration.prior)] for c in linked},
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

    def _fit_alone(self, batch: Step) -> None:
        fits = []
        if isinstance(batch, Batch) and len(pending := (self.status[batch.rows] == PENDING).nonzero()[:, 0]):
            batch = batch if len(pending) == len(batch) else batch.take(pending)
            rows, solution = self.fitter.solve(self.task, alike(single_series(batch, batch.rows)))
            fits.append((rows.cpu(), solution.to("cpu"), batch.filled.cpu()))
        # Every process stores every row, so that any of them can write a whole checkpoint.
        for rows, solution, filled in from_all_ranks(fits):
            self._store(rows.to(self.device), solution.to(self.device))
            self._filled.append(filled)

    def _take_part_in_pass(self, fit: LinkedFit, batch: Step) -> None:
        parts = []
        if isinstance(batch, Batch) and fit.awaits(batch.rows).any():
            for group in alike(single_series(batch, batch.rows)):
                columns = {name: column.cpu() for name, column in fit.work(group).items()}
                parts.append((group.problems.cpu(), columns, group.batch.filled.cpu()))
        # Every process records every row, and so takes the same steps.
        for rows, columns, filled in from_all_ranks(parts):
            self._filled += [filled] if fit.is_surveying else []
            fit.record(rows.to(self.device), columns)
        if fit.finished and (self.status == PENDING).any():
            self._store(torch.arange(len(self.status), device=self.device), fit.solution())

    def _store(self, rows: Tensor, solution: Solution) -> None:
        for name, value in solution.values.items():
            slot = self.task.parameter_slots(name)[name]
            raw = slot.declaration.domain.encode(value)
            slot.raw.data[rows if slot.raw.ndim else ...] = raw if slot.raw.ndim else raw[0]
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
