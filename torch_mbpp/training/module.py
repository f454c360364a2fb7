"""Fitting every series of a panel under a Lightning ``Trainer``."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.fitting.descent import Descent
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.fitting.linked import Links
from torch_mbpp.fitting.setup import warn_of_filled
from torch_mbpp.fitting.status import MAX_ITERATIONS, NO_DATA
from torch_mbpp.forecasting import ForecastRule, last_week
from torch_mbpp.forecasting.rules import check_rule
from torch_mbpp.inference.adoption import undeclared_weights
from torch_mbpp.inference.predictions import predicted_counts, predicted_future, without_unfitted
from torch_mbpp.losses import Objective
from torch_mbpp.processes import Process
from torch_mbpp.training._fits import PENDING, PanelFits
from torch_mbpp.training._loader import Step
from torch_mbpp.training._optimisers import redirect, remember_rows
from torch_mbpp.training._scores import HeldOutScores
from torch_mbpp.training._second_order import SecondOrder
from torch_mbpp.training.datamodule import MBPPDataModule

# Learning the pools' spreads costs several epochs' work, so it is done once in so many.
_EPOCHS_PER_WEIGHING = 10


class MBPPModule(PanelFits):
    """Fits a model to the series of an :class:`MBPPDataModule`, on the CPU or CUDA.

    With an ``optimizer``, or an overridden ``configure_optimizers``, it is an ordinary Lightning module that takes
    gradient steps in scaled coordinates. Without, it fits each batch to convergence as :func:`~torch_mbpp.fit` does,
    and stops the trainer when done: after one epoch, or several (``max_epochs=-1``) if parameters are joint, shared
    or pooled, or have priors. Validation logs ``val_loss``, APE and sMAPE on the horizon.

    Args:
        model: A template, as for ``fit``. The module holds a copy, with a row of parameters per series.
        loss: By default the one that ``fit`` takes for the data.
        starts: As for ``fit``, like ``seed``. Gradient steps begin at each series' best start.
        max_iterations: With ``tolerance``, as for ``fit``. Gradient steps end when the trainer does.
        forecast: The forecast rule, ``"model"`` or ``"paper"``.
        joint: Fit one set of parameters to all the series together.
        optimizer: From parameters to a torch optimiser, such as ``lambda p: torch.optim.Adam(p, lr=0.05)``.
        scheduler: From that to a scheduler, which steps once an epoch. ``ReduceLROnPlateau`` follows ``train_loss``.
        network: From a batch to ``{name: (series,)}``, the values of some parameters. The module trains a copy.
    """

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
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        network: nn.Module | None = None,
    ) -> None:
        super().__init__(model, loss, network, Fitter(starts, seed, max_iterations, tolerance), joint)
        self.save_hyperparameters(ignore=["model", "loss", "optimizer", "scheduler", "network"])
        check_rule(forecast)
        if not all(maker is None or callable(maker) for maker in (optimizer, scheduler)):
            raise InputError("optimizer and scheduler must be functions, as in lambda p: torch.optim.Adam(p, lr=0.05).")
        if joint and network is not None:
            raise InputError("A joint fit has one set of parameters, but a network gives one per series. Share them.")
        self.rule, self._make_optimizer, self._make_scheduler = forecast, optimizer, scheduler
        self._scores, self._visited = HeldOutScores(), torch.zeros(0)
        self._solver: SecondOrder | None = None
        self._passes: dict[str, Any] | None = None

    @property
    def automatic_optimization(self) -> bool:
        """Whether it takes gradient steps. ``LightningCLI`` may replace ``configure_optimizers`` on the instance."""
        is_own = getattr(self.configure_optimizers, "__func__", None) is MBPPModule.configure_optimizers
        return self._automatic_optimization and (self._make_optimizer is not None or not is_own)

    @automatic_optimization.setter
    def automatic_optimization(self, automatic: bool) -> None:
        self._automatic_optimization = automatic

    def forward(self, batch: Batch) -> Tensor:
        """What the loss expects of each count of a batch of the fitted panel, with NaN on padding."""
        return predicted_counts(self.task.take(batch.rows).at(self._made(batch)), batch)

    def setup(self, stage: str) -> None:
        self._refuse_mps()
        data, fitting, by_gradient = self._datamodule, stage == "fit", self.automatic_optimization
        if fitting and not by_gradient and (self._make_scheduler or self.network is not None):
            raise InputError("A scheduler or a network needs gradient steps. Pass optimizer= too.")
        self._prepare(data, fitting, trains_weights=by_gradient or not fitting)
        if fitting and by_gradient:
            self.descent, self._by_gradient = self.descent or self._start_descent(data), True
        elif fitting and self._by_gradient:
            self.descent, self._by_gradient = None, False
            self._reset(len(data.panel))

    def configure_optimizers(self) -> Any:
        if self.descent is None:
            # It never sees a gradient. Lightning counts steps, and so saves checkpoints, only through an optimiser.
            return torch.optim.SGD(self.parameters(), lr=0.0)
        make = self._make_optimizer or partial(torch.optim.Adam, lr=0.05)
        optimiser = make([parameter for parameter in self.parameters() if parameter.requires_grad])
        if self._make_scheduler is None:
            return optimiser
        scheduler = self._make_scheduler(optimiser)
        followed = {"monitor": "train_loss"} if isinstance(scheduler, ReduceLROnPlateau) else {}
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, **followed}}

    def on_fit_start(self) -> None:
        if self.descent is not None and self.descent.positions is not None:
            redirect(self.trainer.optimizers, self.task, self.descent.positions)

    def on_train_start(self) -> None:
        self._visited, self._solver = torch.zeros_like(self.status), None
        if self.descent is None and (self.status == PENDING).any():
            self._solver = SecondOrder(self.fitter, self.task, self._datamodule, self.joint, self._passes)
        self._passes = None

    def on_train_epoch_start(self) -> None:
        if self.descent is not None and self.descent.is_weighed and self.current_epoch % _EPOCHS_PER_WEIGHING == 0:
            task, data = self._snapshot(self._datamodule, free=False), self._datamodule
            self.descent.weigh(task, Links.of(task, len(self.status), self.joint), partial(data.groups, self.device))

    def training_step(self, batch: Step, batch_idx: int) -> Tensor | None:
        if self.descent is not None:
            return self._training_loss(self.descent, batch)
        for rows, solution in self._solver.step(batch, self.status == PENDING) if self._solver else ():
            self.status[rows], self.losses[rows] = solution.status, solution.loss
            self.iterations[rows] = solution.iterations
        self.optimizers().step()  # type: ignore[union-attr]
        done = self.status != PENDING
        self.log("fitted", done.sum().double(), prog_bar=True, batch_size=1)
        if done.any():
            self.log("settled", (self.status[done] < MAX_ITERATIONS).double().mean(), prog_bar=True, batch_size=1)
        return None

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        assert self.descent is not None
        positions = self.descent.positions
        put_back = None if positions is None else remember_rows(optimizer, positions)
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        visited = torch.as_tensor(self.trainer.strategy.reduce(self._visited, reduce_op="sum")) > 0
        if put_back is not None:
            put_back(~(visited & self.descent.active))
        self.iterations += visited
        self._visited.zero_()
        self.descent.write(self.task)

    def on_train_epoch_end(self) -> None:
        if self._solver is not None and self._solver.filled:
            warn_of_filled(torch.cat(self._solver.filled), self._datamodule.panel, "in the training window")
            self._solver.filled = []
        if self.descent is None and not (self.status == PENDING).any():
            self.trainer.should_stop = True

    def on_validation_start(self) -> None:
        self._check_data(self._datamodule, exact=False)

    on_test_start = on_predict_start = on_validation_start

    def validation_step(self, batch: Step, batch_idx: int) -> None:
        if isinstance(batch, Batch) and not self.trainer.sanity_checking and (self.status != PENDING).any():
            self._scores.add(**self._predict(batch))

    def test_step(self, batch: Step, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Step, batch_idx: int) -> dict[str, Tensor]:
        """``rows`` and ``fitted``; with a horizon also ``forecast``, ``last_week`` and ``observed``."""
        if not isinstance(batch, Batch):
            return {}
        if (self.status[batch.rows] == PENDING).any():
            raise InputError("Some series are not fitted yet. Run or resume trainer.fit first.")
        predictions = {"rows": batch.rows, "fitted": without_unfitted(self(batch), self.status[batch.rows], batch)}
        return predictions if batch.future is None else predictions | self._predict(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self._solver is not None and (passes := self._solver.passes()) is not None:
            checkpoint["mbpp_passes"] = passes

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._passes = checkpoint.get("mbpp_passes") if self._is_resuming else None

    @property
    def _datamodule(self) -> MBPPDataModule:
        data = getattr(self._trainer, "datamodule", None)
        if not isinstance(data, MBPPDataModule):
            raise InputError("MBPPModule needs its data as datamodule=MBPPDataModule(...), not as a plain loader.")
        return data

    def _start_descent(self, data: MBPPDataModule) -> Descent:
        groups, warm = partial(data.groups, self.task.device), bool((self.status != PENDING).all())
        for name in self._made(next(iter(groups())).batch):
            declared = self.task.parameter_slots(name)[name].declaration
            if declared.sharing or declared.prior:
                raise InputError(f"The network gives {name}, so it can be neither shared nor pooled, nor have a prior.")
            self.task.freeze(name)
        coupled = self.network is not None or any(weight.requires_grad for weight in undeclared_weights(self.task))
        links = Links.of(self.task, len(data.panel), self.joint)
        if not (links.coordinates or coupled):
            raise InputError("Every parameter is frozen, so there is nothing to fit. Unfreeze at least one.")
        descent = Descent(self.task, links, groups, self.fitter, self._made, coupled, warm)
        descent.write(self.task)
        self.status = torch.where(descent.active, MAX_ITERATIONS, NO_DATA)
        warn_of_filled(torch.cat([group.batch.filled for group in groups()]), data.panel, "in the training window")
        return descent

    def _training_loss(self, descent: Descent, batch: Step) -> Tensor:
        total, size = descent.unit.new_zeros(()), 1
        if isinstance(batch, Batch):
            total, size = descent(self.task, batch, self._made), len(batch)
            self._visited[batch.rows] = 1
        logged = {"on_step": False, "on_epoch": True, "prog_bar": True, "sync_dist": True}
        self.log("train_loss", total.detach() / size, batch_size=size, **logged)  # type: ignore[arg-type]
        if self.trainer.world_size > 1 or not total.requires_grad:
            # DDP waits for a gradient of every parameter, also from a process that has no batch.
            total = total + sum(0 * parameter.sum() for parameter in self.parameters() if parameter.requires_grad)
        # By one number, so that a series counts the same in a small batch as in a full one.
        return total / min(self._datamodule.batch_size, len(self.status))

    def _log_scores(self, stage: str) -> None:
        for name, value in self._scores.pop().items():
            self.log(f"{stage}_{name}", torch.tensor(value, dtype=torch.float64), prog_bar=name == "ape")

    def _predict(self, batch: Batch) -> dict[str, Tensor]:
        status = self.status[batch.rows]
        predicted = predicted_future(self.task.take(batch.rows).at(self._made(batch)), batch, self.rule)
        predicted = torch.where(status[:, None] == PENDING, torch.nan, without_unfitted(predicted, status, batch))
        return {"forecast": predicted, "last_week": last_week(batch), "observed": batch.ahead.observed}
