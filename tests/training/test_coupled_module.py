"""Coupled streams under a Lightning trainer."""

import lightning
import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.training import MBPPDataModule, MBPPModule

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


@pytest.fixture(scope="module")
def model():
    return mb.Coupled(mb.KernelMatrix(["a", "b"], [[0.5, 0.0], [0.4, 0.2]], zero=[("b", "a")], frozen=["theta"]))


@pytest.fixture(scope="module")
def panel(model):
    return mb.simulate(model, 60, 2, seed=0).observe(np.arange(61))


def test_it_fits_as_fit_does_and_its_checkpoint_needs_nothing_else(model, panel, tmp_path):
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, **QUIET)
    trainer.fit(MBPPModule(model, starts=1, tolerance=1e-6), datamodule=MBPPDataModule(panel, train=50, horizon=5))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    found, wanted = (
        MBPPModule.load_from_checkpoint(tmp_path / "last.ckpt").result(),
        mb.fit(model, panel, train=50, starts=1, tolerance=1e-6),
    )
    assert list(found.parameters) == list(wanted.parameters)
    assert_close(
        torch.stack(list(found.parameters.values())), torch.stack(list(wanted.parameters.values())), 1e-6, 1e-9
    )
    assert trainer.callback_metrics["val_loss"] > 0


def test_gradient_steps_lower_the_loss(model, panel):
    module = MBPPModule(model, mb.ConditionalLoss(), starts=1, optimizer=lambda p: torch.optim.Adam(p, lr=0.05))
    losses = []
    for epochs in (1, 4):
        lightning.Trainer(accelerator="cpu", max_epochs=epochs, **QUIET).fit(module, datamodule=MBPPDataModule(panel))
        losses.append(mb.ConditionalLoss()(module.model, panel.batch()).sum().item())
    assert losses[1] < losses[0]
