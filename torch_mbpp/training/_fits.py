"""The state of an ``MBPPModule``: a row for each series, the data that they belong to, and their checkpoints."""

import copy
import multiprocessing
from typing import Any

import torch
from torch import Tensor, nn

from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError, warn
from torch_mbpp.fitting.descent import Descent
from torch_mbpp.fitting.fitter import Fitter, Solution
from torch_mbpp.fitting.linked import Links, check_links
from torch_mbpp.fitting.setup import (
    check_rows,
    check_suits,
    counted_streams,
    default_loss,
    for_each_stream,
    pool_marks,
    problem_of_each_series,
)
from torch_mbpp.fitting.task import Task
from torch_mbpp.inference import FitResult
from torch_mbpp.inference.adoption import adopt, with_fixed_weights
from torch_mbpp.io.saved_result import saved_panel
from torch_mbpp.losses import (
    ConditionalLoss,
    EndogenousICLLLoss,
    EndogenousPPLLLoss,
    ICLLLoss,
    Objective,
    PPLLLoss,
)
from torch_mbpp.processes import Process
from torch_mbpp.training._checkpoints import SelfContained
from torch_mbpp.training._contents import PARTS, RECORD, check_settings, describe_parts, record_of, settings_of
from torch_mbpp.training._identity import Identity
from torch_mbpp.training.datamodule import MBPPDataModule

PENDING = -1
_DEFAULT_LOSSES = {kind.__name__: kind for kind in (ICLLLoss, EndogenousICLLLoss, PPLLLoss, EndogenousPPLLLoss)}


class PanelFits(SelfContained):
    status: Tensor
    losses: Tensor
    iterations: Tensor

    def __init__(
        self, model: Process, loss: Objective | None, network: nn.Module | None, fitter: Fitter, joint: bool
    ) -> None:
        super().__init__()
        self.fitter, self.joint, self._loss_is_default = fitter, joint, loss is None
        self.task = copy.deepcopy(Task(model, ICLLLoss() if loss is None else loss)).double()
        self.network = None if network is None else copy.deepcopy(network).double()
        self.descent: Descent | None = None
        self._reset(0)
        # In a dictionary, so that they are not submodules.
        self._template: dict[str, Any] = {}
        self._parts: dict[str, Any] | None = None
        self._identity: Identity | None = None
        self._data: MBPPDataModule | None = None
        self._fitted_on: torch.device | None = None
        self._by_gradient = self._hands_back = False

    @property
    def model(self) -> Process:
        """The model, with a row for each series of the panel in every free parameter that is not shared."""
        return self.task.model

    def result(self, datamodule: MBPPDataModule | None = None) -> FitResult:
        """The fit, as ``fit`` returns it, on the device that it ran on. After gradient steps, see ``result_of``.

        ``datamodule`` is needed only after loading a checkpoint that does not hold the data.
        """
        data = datamodule or self._data or getattr(self._trainer, "datamodule", None)
        if not len(self.status) or (self.status == PENDING).any():
            raise InputError(
                f"Only {int((self.status != PENDING).sum())} of {len(data.panel) if data else 'the'} series are "
                "fitted. Run or resume trainer.fit first, with max_epochs=-1 if the fit is joint, shares or pools "
                "parameters, or has priors."
            )
        if not isinstance(data, MBPPDataModule):
            raise InputError("The checkpoint does not hold the data. Pass them, as result(MBPPDataModule(...)).")
        self._check_data(data, exact=True)
        device = self._fitted_on or self.device
        if self._by_gradient:
            return adopt(self._snapshot(data).to(device), data.panel, data.train, self.joint, self.iterations)
        rows, ids = problem_of_each_series(data.panel, None, self.joint)
        columns = (column[: len(ids)].to(device) for column in (self.losses, self.status, self.iterations))
        # Lightning's teardown has moved the module to the CPU.
        task = self.task if self.task.device == device else copy.deepcopy(self.task).to(device)
        return FitResult(task, Solution({}, *columns), data.panel, ids, rows, data.train)

    def on_fit_end(self) -> None:
        # A spawned process sends its parent nothing but the state dict.
        self._hands_back = self.trainer.strategy.launcher is not None and multiprocessing.parent_process() is not None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._parts is None:
            task, network = self._template.get("task", self.task), self._template.get("network", self.network)
            loss = None if self._loss_is_default else task.loss
            self._parts = describe_parts(model=task.model, loss=loss, network=network)
        # Only a finished fit has a result, so the checkpoints on the way to one need no data.
        with_data = self._data is not None and self._data.save_data and not (self.status == PENDING).any()
        checkpoint.update({"mbpp": self._settings, PARTS: self._parts, RECORD: self._record(with_data)})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved, resuming = checkpoint["mbpp"], self._is_resuming
        if not resuming:
            self._restore_loss(saved["classes"][-1], checkpoint.get(RECORD, {}).get("counted", []))
        check_settings(saved, self._settings, resuming)
        if resuming:
            return
        self._data = self.descent = None
        if RECORD in checkpoint:
            self._restore(checkpoint[RECORD])
        else:
            digests = checkpoint.get(MBPPDataModule.__qualname__)
            self._identity, self._by_gradient = Identity(**digests) if digests else None, False

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._hands_back:
            destination[prefix + RECORD] = self._record(with_data=True)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._keep_template()
        if prefix + RECORD in state_dict:
            self.descent = None
            self._restore(state_dict.pop(prefix + RECORD))
        if prefix + "status" in state_dict:
            self._reset(len(state_dict[prefix + "status"]))
        if self.descent is None:
            # The task holds the same values, and further steps start from those.
            for key in [key for key in state_dict if key.startswith(prefix + "descent.")]:
                del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _record(self, with_data: bool) -> dict[str, Any]:
        record = record_of(self._identity, self.task.loss, self._by_gradient)
        return record | ({"panel": self._data.plain_panel} if with_data and self._data else {})

    def _restore(self, record: dict[str, Any]) -> None:
        self._identity, self._by_gradient = record["identity"] and Identity(**record["identity"]), record["by_gradient"]
        self._restore_loss(record["loss"], record.get("counted", []))
        if (panel := saved_panel(record)) is not None and self._identity is not None:
            self._data = MBPPDataModule(panel, self._identity.train)

    def _restore_loss(self, name: str, counted: list[str]) -> None:
        """The default loss, and the copies for coupled streams, depend on the data."""
        self._keep_template()
        if self._loss_is_default:
            self.task.loss = ConditionalLoss(dispersion=True) if counted else _DEFAULT_LOSSES.get(name, ICLLLoss)()
        self.task.loss = for_each_stream(self.task.loss, counted)

    @property
    def _settings(self) -> dict[str, Any]:
        return settings_of(self.task, self.fitter, self.joint, self._by_gradient)

    def _prepare(self, data: MBPPDataModule, fitting: bool, trains_weights: bool) -> None:
        """Give the parameters a row for each series. A fit to other data starts again from the template."""
        panel = data.panel
        self._keep_template()
        is_other = len(self.status) not in (0, len(panel))
        if fitting and (is_other or (self._identity is not None and not self._identity.is_of(data))):
            if (self.status != PENDING).any():
                warn("The module held a fit to other data, or with another train. It starts afresh on these.")
            self.task, self.network = (copy.deepcopy(self._template[name]) for name in ("task", "network"))
            self.descent, self._by_gradient = None, False
            self._reset(0)
        elif is_other:
            raise InputError(f"The module holds fits of {len(self.status)} series, but the data have {len(panel)}.")
        if not len(self.status):
            if self._loss_is_default:
                self.task.loss = default_loss(panel)
            self.task.loss = for_each_stream(self.task.loss, counted_streams(self.model, panel))
            problems = 1 if self.joint else len(panel)
            check_suits(with_fixed_weights(self.task).model if trains_weights else self.model, self.task.loss, panel)
            check_rows(self.task, problems, len(panel))
            check_links(self.task, problems, self.joint)
            pool_marks(self.task, panel, self.joint)
            values = self.task.values()
            for c in Links.of(self.task, len(panel), self.joint).coordinates:
                value = values[c.name].detach().reshape(-1)
                self.task.set(**{c.name: value[0] if c.declaration.sharing == "shared" else value.expand(len(panel))})
            self._reset(len(panel))
        if fitting:
            self._identity = Identity.of(data.panel, data.train)
            self._data, self._fitted_on = data, self.trainer.strategy.root_device

    def _check_data(self, data: MBPPDataModule, exact: bool) -> None:
        if len(self.status) != len(data.panel):
            raise InputError(
                f"The module holds fits of {len(self.status)} series, but the data have {len(data.panel)}."
            )
        if self._identity is None or (data is self._data and data.train == self._identity.train):
            return
        if (self.status != PENDING).any():
            self._identity.check(data, exact)

    def _keep_template(self) -> None:
        self._template = self._template or copy.deepcopy({"task": self.task, "network": self.network})

    def _made(self, batch: Batch) -> dict[str, Tensor]:
        if self.network is None:
            return {}
        values = self.network(batch.replace(future=None))
        if not isinstance(values, dict) or any(getattr(v, "shape", None) != (len(batch),) for v in values.values()):
            raise InputError("network must return a dict from parameters' names to tensors of shape (series,).")
        for name, slot in self.task.parameter_slots(*values).items() if values else ():
            slot.declaration.check(f"The network's {name}", values[name])
        return values

    @torch.no_grad()
    def _snapshot(self, data: MBPPDataModule, free: bool = True) -> Task:
        """A copy of the task as it stands. It holds the network's values, as ``free`` parameters or frozen ones."""
        task = with_fixed_weights(self.task)
        if self.network is not None:
            was_training = self.network.training
            self.network.eval()
            rows, parts = zip(*((g.problems, self._made(g.batch)) for g in data.groups(task.device)), strict=True)
            self.network.train(was_training)
            for name in parts[0]:
                task.set(**{name: torch.cat([part[name] for part in parts])[torch.cat(rows).argsort()]})
                (task.unfreeze if free else task.freeze)(name)
        return task

    def _reset(self, series: int) -> None:
        device = self.task.device
        self.register_buffer("status", torch.full((series,), PENDING, device=device))
        self.register_buffer("losses", torch.full((series,), torch.nan, dtype=torch.float64, device=device))
        self.register_buffer("iterations", torch.zeros(series, dtype=torch.int64, device=device))
