import os
import subprocess
import sys
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

import torch_mbpp as mb
from torch_mbpp.networks import MBPPNetwork, WindowEncoder
from torch_mbpp.training import MBPPDataModule, MBPPModule, NetworkDataModule, NetworkModule
from torch_mbpp.workflows.synthetic import demo_panel

pytestmark = pytest.mark.filterwarnings("ignore:.*have not converged", "ignore:.*across ranks is zero")
ADAM = partial(torch.optim.Adam, lr=0.1, betas=(0.9, 0.95))


def template():
    return mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"]))


def trainer(epochs=1, **settings):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet | settings)


def annealed(model, data, epochs, optimizer=ADAM, **options):
    schedule = partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=epochs)
    module = MBPPModule(model, optimizer=optimizer, scheduler=schedule, **options)
    trainer(epochs).fit(module, data)
    return module


def bursts(kappas, sizes, days=20):
    """Counts that are exactly the model's means."""
    truth = mb.MBPP(mb.ExponentialKernel(kappas, 0.8), mb.Impulse(size=sizes))
    return mb.Panel(truth(range(days + 1)).detach())


def burst_model():
    return mb.MBPP(mb.ExponentialKernel(), mb.Impulse())


@pytest.fixture(scope="module")
def panel():
    return demo_panel(4, days=25)


def test_one_learning_rate_finds_shared_and_own_parameters_of_series_of_any_size():
    kappas, sizes = [0.4, 0.6, 0.8], [1e2, 1e4, 1e7]
    data = MBPPDataModule(bursts(kappas, sizes))
    own = annealed(burst_model(), data, 150).result().parameters
    assert own["kappa"].tolist() == pytest.approx(kappas, rel=0.02)
    assert own["size"].tolist() == pytest.approx(sizes, rel=0.02)
    shared = annealed(burst_model().share_across_series("theta"), data, 150).result()
    assert shared.shared == ["theta"] and shared.parameters["theta"][0].item() == pytest.approx(0.8, rel=0.02)


def test_pooling_and_a_prior_end_where_the_second_order_fit_does():
    truth = mb.MBPP(mb.ExponentialKernel(np.linspace(0.4, 0.7, 8), 0.8), mb.Impulse(size=60.0))
    panel = mb.Panel(np.random.default_rng(0).poisson(truth(range(13)).detach()))
    model = burst_model().set(theta=0.8).freeze("theta")
    alone = mb.fit(model, panel).parameters["kappa"]
    model.pool_across_series("kappa").set_prior("kappa", {"beta": [4, 4]})
    pooled = mb.fit(model, panel).parameters["kappa"]
    found = annealed(model, MBPPDataModule(panel), 120).result().parameters["kappa"]
    assert (found - pooled).abs().max() < 0.2 * (alone - pooled).abs().max()


class TwoLayers(mb.Kernel):
    domains = {"kappa": mb.Amplitude()}  # noqa: RUF012

    def __init__(self, kappa=0.5):
        super().__init__(kappa=kappa)
        self.layers = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)).double()
        with torch.no_grad():
            self.layers[0].weight.fill_(2)
            self.layers[0].bias.copy_(-2 * torch.linspace(0, 10, 16))

    def _density(self, t, kappa):
        return kappa * (self.layers(t[..., None])[..., 0] - t / 2).exp()


def test_a_neural_kernel_recovers_two_humps_and_reloads(tmp_path):
    torch.manual_seed(0)
    humps = mb.GammaKernel(0.35, mean=2.0, shape=8.0) + mb.GammaKernel(0.35, mean=7.0, shape=49.0)
    counts = mb.MBPP(humps, mb.Impulse(size=1e5))(range(13)).detach()
    panel = mb.Panel(np.random.default_rng(0).poisson(counts))
    # The immigrants are known: otherwise fewer of them, with a spike of offspring at age 0, give the same counts.
    model = mb.MBPP(TwoLayers(), mb.Impulse(size=1e5, frozen=["size"]))
    module = annealed(model, MBPPDataModule(panel), 100, partial(ADAM, lr=0.05))
    module.trainer.save_checkpoint(tmp_path / "humps.ckpt")
    with pytest.warns(mb.errors.MBPPWarning):
        kernel = MBPPModule.load_from_checkpoint(tmp_path / "humps.ckpt").result().model.kernel
    first, valley, second = kernel([1.75, 4.5, 6.9]).flatten().tolist()
    assert valley < 0.25 * min(first, second)
    ages = torch.arange(11.0)
    assert (kernel.integral(ages) - humps.integral(ages)).abs().max() < 0.05


class FromDecay(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)

    def forward(self, batch):
        later = batch.counts[:, 1:].sum(1, keepdim=True) / batch.counts.sum(1, keepdim=True)
        return {"kappa": self.layer(4 * later - 2)[:, 0].sigmoid()}


def test_a_network_learns_the_parameters_that_it_gives():
    torch.manual_seed(0)
    kappas, model = [0.4, 0.5, 0.6, 0.7], burst_model().set(theta=0.8).freeze("theta")
    module = annealed(model, MBPPDataModule(bursts(kappas, 1e3)), 100, network=FromDecay())
    assert module.result().parameters["kappa"].tolist() == pytest.approx(kappas, abs=0.03)


def test_rows_absent_from_a_step_do_not_move(panel):
    class Watch(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            self.before = module.model.kernel.theta.detach().clone()

        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            moved.append((module.model.kernel.theta != self.before).nonzero()[:, 0].tolist())

    moved, module = [], MBPPModule(template(), optimizer=partial(torch.optim.AdamW, lr=0.01, weight_decay=0.5))
    trainer(2, callbacks=[Watch()]).fit(module, MBPPDataModule(panel, batch_size=2))
    assert moved == [[0, 1], [2, 3]] * 2


def test_an_overridden_optimiser_works_with_the_trainers_features(panel):
    class Own(MBPPModule):
        def configure_optimizers(self):
            return torch.optim.Adam(self.model.parameters(), lr=0.05)

    module, data = Own(template()), MBPPDataModule(panel, 20, 5, batch_size=2)
    stopping = EarlyStopping("val_loss", min_delta=10, patience=2)
    run = trainer(9, callbacks=[stopping], gradient_clip_val=1.0, accumulate_grad_batches=2)
    run.fit(module, data)
    assert (run.current_epoch, module.iterations.tolist()) == (3, [3] * 4)
    assert run.callback_metrics["train_loss"] < 0
    validated = run.callback_metrics["val_loss"].item()
    assert run.test(module, data, verbose=False)[0]["test_loss"] == pytest.approx(validated)
    with pytest.warns(mb.errors.MBPPWarning, match="4 of 4 fits have not converged"):
        result = module.result()
    torch.testing.assert_close(torch.cat([p["forecast"] for p in run.predict(module, data)]), result.forecast(5))
    torch.testing.assert_close(module(panel.batch(train=20)), result.fitted())


def test_a_resumed_run_ends_as_an_unbroken_one(panel, tmp_path):
    data, modules = MBPPDataModule(panel, batch_size=2), [MBPPModule(template(), optimizer=ADAM) for _ in range(3)]
    trainer(4).fit(modules[0], data)
    (half := trainer(2)).fit(modules[1], data)
    half.save_checkpoint(path := tmp_path / "half.ckpt")
    trainer(4).fit(modules[2], data, ckpt_path=path)
    torch.testing.assert_close(modules[2].model.values(), modules[0].model.values(), rtol=1e-12, atol=0)

    loaded = MBPPModule.load_from_checkpoint(path, optimizer=partial(ADAM, lr=0.0))
    trainer().fit(loaded, data)
    torch.testing.assert_close(loaded.model.values(), modules[1].model.values())
    with pytest.raises(mb.InputError, match="gradient steps"):
        trainer().fit(MBPPModule(template()), data, ckpt_path=path)


def test_other_data_are_fitted_afresh_and_never_get_the_old_parameters(panel, tmp_path):
    module, other = (
        MBPPModule(template(), mb.SSELoss(), starts=2),
        MBPPDataModule(demo_panel(4, days=25, seed=1), 20, 5),
    )
    (run := trainer()).fit(module, MBPPDataModule(panel, 20, 5))
    run.save_checkpoint(tmp_path / "fit.ckpt")
    loaded = MBPPModule.load_from_checkpoint(tmp_path / "fit.ckpt")
    torch.testing.assert_close(loaded.result().forecast(5), module.result().forecast(5))
    with pytest.raises(mb.InputError, match="fitted to other"):
        loaded.result(other)
    with pytest.raises(mb.InputError, match="other series"):
        trainer().predict(loaded, MBPPDataModule(panel.select([3, 2, 1, 0]), 20, 5))
    with pytest.warns(mb.errors.DataWarning, match="other intervals"):
        trainer().validate(loaded, MBPPDataModule(panel, 15, 5), verbose=False)
    for data in (other, MBPPDataModule(other.panel, 15)):
        with pytest.warns(mb.errors.MBPPWarning, match="starts afresh"):
            trainer().fit(loaded, data)
        direct = mb.fit(template(), data.panel, mb.SSELoss(), train=data.train, starts=2)
        torch.testing.assert_close(loaded.result().parameters, direct.parameters)


def test_a_networks_best_checkpoint_alone_gives_what_was_validated(tmp_path):
    torch.manual_seed(0)
    data, saver = (
        NetworkDataModule(demo_panel(12, days=25), 20, horizon=5),
        ModelCheckpoint(tmp_path, monitor="val_loss"),
    )
    module = NetworkModule(MBPPNetwork(["shares"], horizon=5, context=10, encoder=WindowEncoder(8)), learning_rate=0.05)
    trainer(2, callbacks=[saver], enable_checkpointing=True).fit(module, data)
    forecasts = torch.cat(trainer().predict(NetworkModule.load_from_checkpoint(saver.best_model_path), data))
    torch.testing.assert_close(forecasts, module(data.panel.batch(train=20, horizon=5)))


def test_a_panel_is_a_dataset_whose_batches_can_be_logged(panel):
    class Sizes(lightning.LightningModule):
        def validation_step(self, batch, index):
            self.log("mean", batch.counts.mean())

    loader = DataLoader(panel, batch_size=3, collate_fn=partial(panel.collate, train=20))
    (logged,) = trainer().validate(Sizes(), loader, verbose=False)
    assert logged["mean"] == pytest.approx(panel.batch(train=20).counts.mean().item())


# The loopback device has another name elsewhere.
@pytest.mark.skipif(sys.platform != "linux", reason="Binds gloo to lo.")
def test_child_processes_hand_the_fit_of_one_process_to_their_parent(tmp_path):
    local = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, __file__], cwd=tmp_path, env=os.environ | local, check=True, timeout=240)


if __name__ == "__main__":
    for optimizer in (None, partial(ADAM, eps=1e-30)):
        two, one = (MBPPModule(template(), starts=2, optimizer=optimizer) for _ in range(2))
        # Three batches, so one process idles. Forking takes the path of ddp_spawn, without importing again.
        trainer(devices=2, strategy="ddp_fork").fit(two, MBPPDataModule(demo_panel(3, days=25), batch_size=1))
        trainer().fit(one, MBPPDataModule(demo_panel(3, days=25), batch_size=2 if optimizer else 1))
        torch.testing.assert_close(two.result().parameters, one.result().parameters, rtol=1e-5, atol=1e-9)
