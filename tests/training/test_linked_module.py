import lightning
import pytest
import torch

import torch_mbpp as mb
from experiments.sharing import simulated, template
from torch_mbpp.training import MBPPDataModule, MBPPModule


@pytest.fixture(scope="module")
def panel():
    return simulated(0, 4, 35, 0.05, [5, 100], driven=True)[0]


def trained(module, data, checkpoint=None, **settings):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=-1, enable_model_summary=False, **quiet, **settings)
    trainer.fit(module, data, ckpt_path=checkpoint)
    return trainer


def test_a_pooled_fit_resumes_in_mid_pass_to_the_result_of_fit(panel, tmp_path):
    path, data = tmp_path / "half.ckpt", MBPPDataModule(panel, train=30, horizon=5, batch_size=2)
    trained(MBPPModule(template("pooled", True), starts=2), data, max_steps=7).save_checkpoint(path)
    with pytest.raises(mb.InputError, match="sharing and priors"):
        trained(MBPPModule(template("shared", True), starts=2), data, path)

    module = MBPPModule(template("pooled", True), starts=2)
    trainer, direct = trained(module, data, path), mb.fit(template("pooled", True), panel, train=30, starts=2)
    torch.testing.assert_close(module.result().parameters, direct.parameters, rtol=1e-9, atol=0)
    assert module.result().iterations.tolist() == direct.iterations.tolist()
    assert trainer.callback_metrics["val_smape"].item() == pytest.approx(direct.score(5)["model"]["smape_mean"])

    trainer.save_checkpoint(path)
    loaded = MBPPModule.load_from_checkpoint(path, model=template("pooled", True)).result(data)
    assert loaded.pooling["kappa"].spread == pytest.approx(direct.pooling["kappa"].spread)


def test_a_joint_fit_over_batches_is_that_of_fit(panel):
    module = MBPPModule(template("separate", True), joint=True)
    trained(module, MBPPDataModule(panel, batch_size=2))
    result, direct = module.result(), mb.fit(template("separate", True), panel, joint=True)
    assert (result.ids, result.status) == (["all"], direct.status)
    torch.testing.assert_close(result.parameters, direct.parameters, rtol=1e-3, atol=0)
    torch.testing.assert_close(result.loss, direct.loss, rtol=1e-7, atol=0)


def test_the_default_loss_is_that_of_fit_on_data_with_immigrants(tmp_path):
    events = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant(5.0)), 30, 2)
    model, data = mb.MBPP(mb.ExponentialKernel(), mb.Driver()), MBPPDataModule(events.observe("F", range(31)))
    trained(MBPPModule(model), data).save_checkpoint(tmp_path / "done.ckpt")
    result = MBPPModule.load_from_checkpoint(tmp_path / "done.ckpt", model=model).result(data)
    assert type(result.criterion) is mb.EndogenousICLLLoss
    torch.testing.assert_close(result.parameters, mb.fit(model, data.panel).parameters)
