"""Training one network across many series under a Lightning ``Trainer``."""

import copy
import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping
from torch import Tensor, nn

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import Calibration, FutureDrivers
from torch_mbpp.networks import LogForecastLoss, MBPPNetwork
from torch_mbpp.networks.checks import check_fractions, check_sizes
from torch_mbpp.training._checkpoints import SelfContained
from torch_mbpp.training._contents import PARTS, describe_parts
from torch_mbpp.training._windows import can_be_scored
from torch_mbpp.training.network_data import NetworkDataModule

_RULES = {"known": FutureDrivers(), "unknown": FutureDrivers("recent_mean")}
_WARM_UP = 0.05
# The running average spans about this fraction of the steps taken so far.
_AVERAGED = 0.1


class NetworkModule(SelfContained):
    """Trains a network through its forecasts, with AdamW and a cosine schedule over the Trainer's ``max_epochs``.

    A running average of the weights is validated after each epoch, as ``val_loss``. When training ends, ``network``
    holds the best of those averages, and one loaded from a checkpoint of an epoch holds that epoch's. Use it with a
    :class:`NetworkDataModule`.

    Args:
        network: It is trained in place.
        loss: From a forecast and the outcomes (NaN where unknown) to a value per series. By default a
            LogForecastLoss that is given the training series' totals.
        learning_rate: The schedule's peak.
        weight_decay: AdamW's.
        patience: Stop after so many epochs without a better ``val_loss``.
        hide_drivers: The fraction of steps in which the future drivers are hidden, so that the one network also
            forecasts when they are unknown.
        seed: Of dropout.
    """

    best_loss: Tensor
    best_epoch: Tensor

    def __init__(
        self,
        network: MBPPNetwork,
        loss: nn.Module | None = None,
        learning_rate: float = 4e-3,
        weight_decay: float = 0.1,
        patience: int = 25,
        hide_drivers: float = 0.2,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(patience=patience)
        check_sizes(0, seed=seed)
        check_fractions(hide_drivers=hide_drivers)
        if not (0 < learning_rate < math.inf and 0 <= weight_decay < math.inf):
            raise InputError(
                f"learning_rate must be above 0 and weight_decay 0 or more, but got {learning_rate}, {weight_decay}."
            )
        self.save_hyperparameters(ignore=["network", "loss"])
        self.network, self.loss = network, LogForecastLoss() if loss is None else loss
        self._default_loss = loss is None
        self._average, self._best = (copy.deepcopy(network).requires_grad_(False) for _ in range(2))
        self.register_buffer("best_loss", torch.tensor(math.inf, dtype=torch.float64))
        self.register_buffer("best_epoch", torch.tensor(0))
        self._hidden = hide_drivers if network.drivers else 0.0
        self._validated: list[Tensor] = []
        self._parts: dict[str, Any] = {}
        self._is_averaging = False

    def forward(self, batch: Batch, future_drivers: FutureDrivers | None = None) -> Tensor:
        return self.network(batch, future_drivers)

    def calibrate(self, data: NetworkDataModule) -> dict[str, Calibration]:
        """Intervals from the errors on the validation series, for ``"known"`` and ``"unknown"`` future drivers.

        Each forecast is the median of its own intervals.
        """
        self.network.eval()
        with torch.no_grad():
            held_out = {
                name: [(self.network(batch, rule), batch.ahead.observed, batch) for batch in data.val_dataloader()]
                for name, rule in _RULES.items()
            }
        return {name: Calibration.fit_many(cases, centred=True) for name, cases in held_out.items()}

    def setup(self, stage: str) -> None:
        self._refuse_mps()
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, NetworkDataModule):
            raise InputError("A NetworkModule needs its series split. Pass datamodule=NetworkDataModule(panel, ...).")
        if self._default_loss:
            self.loss = LogForecastLoss(totals=data.training_totals)

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        optimiser = torch.optim.AdamW(trained, self.hparams["learning_rate"], weight_decay=self.hparams["weight_decay"])
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:
                return 1.0
            return min(1, (step + 1) / (_WARM_UP * steps)) * (1 + math.cos(math.pi * min(1, step / steps))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_callbacks(self) -> list[Callback]:
        return [EarlyStopping("val_loss", patience=self.hparams["patience"], check_on_train_epoch_end=False)]

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def on_train_start(self) -> None:
        self._is_averaging = True

    def on_train_epoch_start(self) -> None:
        self.network.train()
        # Seeded by the epoch, so that a resumed run goes on as an unbroken one would.
        entropy = np.random.SeedSequence([self.hparams["seed"], self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def training_step(self, batch: Batch, index: int) -> Tensor:
        hide = int((self.global_step + 1) * self._hidden) > int(self.global_step * self._hidden)
        losses, _ = self._losses(self.network, batch, "unknown" if hide else "known")
        self.log("train_loss", losses.mean(), on_step=False, on_epoch=True, batch_size=len(batch), sync_dist=True)
        return losses.mean()

    def on_train_batch_end(self, *step: Any) -> None:
        weight = 1 / (1 + _AVERAGED * self.global_step)
        for mean, latest in zip(self._average.state_dict().values(), self.network.state_dict().values(), strict=True):
            mean.copy_(mean.lerp(latest, weight) if mean.is_floating_point() else latest)

    def validation_step(self, batch: Batch, index: int) -> None:
        network = self._average if self.trainer.state.fn == "fit" else self.network
        losses, scored = self._losses(network, batch, "known")
        if self._hidden:
            losses = losses.lerp(self._losses(network, batch, "unknown")[0], self._hidden)
        self._validated.append(losses[scored])

    def on_validation_epoch_end(self) -> None:
        loss, self._validated = torch.cat(self._validated).mean(), []
        self.log("val_loss", loss, prog_bar=True, sync_dist=True)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking and loss < self.best_loss:
            self.best_loss.fill_(loss.item())
            self.best_epoch.fill_(self.current_epoch + 1)
            self._best.load_state_dict(self._average.state_dict())

    def on_fit_end(self) -> None:
        self.network.load_state_dict((self._best if self.best_epoch else self._average).state_dict())
        self.network.eval()
        self._is_averaging = False

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._parts = self._parts or describe_parts(
            network=self.network, loss=None if self._default_loss else self.loss
        )
        checkpoint.update({PARTS: self._parts, "mbpp_averaging": self._is_averaging})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("mbpp_averaging") and not self._is_resuming:
            # The average is what was validated. The latest weights serve only to train on.
            state = checkpoint["state_dict"]
            state.update({f"network.{key}": state[f"_average.{key}"] for key in self.network.state_dict()})
            self.network.eval()
        for name, saved in checkpoint["hyper_parameters"].items():
            if self.hparams.get(name, saved) != saved and self._trainer is not None:
                raise InputError(
                    f"The checkpoint has {name} = {saved}, not {self.hparams[name]}. Use that, or restart."
                )

    def _losses(self, network: MBPPNetwork, batch: Batch, rule: str) -> tuple[Tensor, Tensor]:
        """Each series' loss, and whether it could be scored. The others' loss is 0."""
        predicted = network(batch, _RULES[rule])
        observed = batch.ahead.observed.to(predicted)
        scored = can_be_scored(batch)
        losses = self.loss(predicted[scored], observed[scored])
        return predicted.new_zeros(len(batch)).masked_scatter(scored, losses), scored
