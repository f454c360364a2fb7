import json

import lightning
import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI

import torch_mbpp as mb
from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.training import MBPPDataModule, MBPPModule
from torch_mbpp.workflows.synthetic import demo_panel

pytestmark = pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual", "ignore:Checkpoint directory")


def template():
    return mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"]))


@pytest.fixture(scope="module")
def panel():
    """Series of different lengths, one of them empty; drivers run on past the short ones."""
    batch = demo_panel(9, days=40).batch()
    counts = [row[:length] for row, length in zip(batch.counts, [40, 35, 12, 40, 40, 33, 40, 25, 40], strict=True)]
    counts[3] = torch.zeros(40)
    return mb.Panel(counts, drivers={"shares": batch.drivers["shares"].counts})


@pytest.fixture(scope="module")
def direct(panel):
    return mb.fit(template(), panel, train=30)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_stock_trainer_fits_validates_predicts_and_saves(panel, direct, precision):
    module, data = MBPPModule(template()), MBPPDataModule(panel, train=30, horizon=5, batch_size=4)
    trainer = lightning.Trainer(accelerator="cpu", precision=precision)
    trainer.fit(module, data)

    assert trainer.current_epoch == 1
    assert module.result().status == direct.status
    torch.testing.assert_close(module.result().loss, direct.loss, equal_nan=True, rtol=1e-9, atol=0)
    scores = direct.score(5)
    assert trainer.callback_metrics["val_smape"].item() == pytest.approx(scores["model"]["smape_mean"], rel=1e-5)
    assert trainer.callback_metrics["val_last_week_ape"].item() == pytest.approx(scores["last_week"]["ape_mean"])

    loaded = MBPPModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, model=template())
    assert torch.equal(loaded.model.kernel.kappa, module.model.kernel.kappa)
    parts = lightning.Trainer(accelerator="cpu").predict(loaded, data)
    order = torch.cat([part["rows"] for part in parts]).argsort()
    torch.testing.assert_close(torch.cat([p["forecast"] for p in parts])[order], direct.forecast(5), rtol=1e-5, atol=0)


def test_batches_are_padded_masked_and_cover_each_series_once(panel):
    batches = list(MBPPDataModule(panel, train=30, batch_size=4).train_dataloader())
    assert sorted(torch.cat([batch.rows for batch in batches]).tolist()) == list(range(9))
    for batch in batches:
        assert batch.mask.sum(1).tolist() == np.minimum(panel.lengths[batch.rows.numpy()], 30).tolist()
    assert not all(batch.mask.all() for batch in batches)


def interrupted(panel):
    saver = ModelCheckpoint("saved", every_n_train_steps=1)
    trainer = lightning.Trainer(accelerator="cpu", max_steps=2, callbacks=[saver])
    trainer.fit(MBPPModule(template()), MBPPDataModule(panel, train=30, batch_size=2))
    return saver.best_model_path


def test_resuming_in_mid_epoch_fits_exactly_the_remaining_series(panel, direct, monkeypatch):
    fitted, solve = [], Fitter._solve
    monkeypatch.setattr(Fitter, "_solve", lambda s, t, b, m: fitted.extend(b.rows.tolist()) or solve(s, t, b, m))
    checkpoint, module = interrupted(panel), MBPPModule(template())
    assert 0 < len(fitted) < 9
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1)
    trainer.fit(module, MBPPDataModule(panel, train=30, batch_size=2), ckpt_path=checkpoint)
    assert sorted(fitted) == list(range(9))
    assert module.result().status == direct.status


def test_resuming_onto_other_data_or_settings_is_refused(panel):
    checkpoint = interrupted(panel)
    for module, data, message in [
        (MBPPModule(template(), starts=3), MBPPDataModule(panel, train=30, batch_size=2), "starts = 10, not 3"),
        (MBPPModule(template()), MBPPDataModule(panel, train=29, batch_size=2), "changed since"),
        (MBPPModule(template()), MBPPDataModule(panel.select(range(8, -1, -1)), 30, batch_size=2), "another order"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            lightning.Trainer(accelerator="cpu").fit(module, data, ckpt_path=checkpoint)


def test_an_unfinished_fit_gives_no_result(panel):
    module = MBPPModule.load_from_checkpoint(interrupted(panel), model=template())
    with pytest.raises(mb.InputError, match="of 9 series are fitted"):
        module.result(MBPPDataModule(panel, train=30))


def test_lightning_cli_builds_the_model_from_yaml(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["fit.py"])
    batch = demo_panel(3, days=40).batch()
    records = [
        {"YoutubeID": f"v{row}", "dailyViewcount": batch.counts[row].tolist(), "numShare": shares.tolist()}
        for row, shares in enumerate(batch.drivers["shares"].counts)
    ]
    (tmp_path / "videos.json").write_text(json.dumps(records))
    kernel = {"class_path": "torch_mbpp.ExponentialKernel", "init_args": {"theta": 0.1, "frozen": ["theta"]}}
    source = {"class_path": "torch_mbpp.Augmented", "init_args": {"drivers": ["shares"]}}
    config = {
        "model": {
            "model": {"class_path": "torch_mbpp.MBPP", "init_args": {"kernel": kernel, "exogenous": source}},
            "loss": "torch_mbpp.SSELoss",
        },
        "data": {"source": "videos.json", "train": 30, "horizon": 5, "read_options": {"exogenous": ["shares"]}},
        "trainer": {"accelerator": "cpu"},
    }
    (tmp_path / "fit.yaml").write_text(yaml.safe_dump(config))
    cli = LightningCLI(MBPPModule, MBPPDataModule, args=["fit", "-c", "fit.yaml"], auto_configure_optimizers=False)

    model = mb.MBPP(mb.ExponentialKernel(theta=0.1, frozen=["theta"]), mb.Augmented(["shares"]))
    expected = mb.fit(model, mb.read_active("videos.json"), mb.SSELoss(), train=30)
    torch.testing.assert_close(cli.model.result().parameters, expected.parameters, rtol=1e-9, atol=1e-12)

    words = ["validate", "-c", "fit.yaml", "--ckpt_path", cli.trainer.checkpoint_callback.best_model_path]
    again = LightningCLI(MBPPModule, MBPPDataModule, args=words, auto_configure_optimizers=False)
    smape = expected.score(5)["model"]["smape_mean"]
    assert again.trainer.callback_metrics["val_smape"].item() == pytest.approx(smape)
