import os
import socket
import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.forecasting import last_week, smape
from torch_mbpp.networks import MBPPNetwork, WindowEncoder
from torch_mbpp.training import NetworkDataModule, NetworkModule
from torch_mbpp.workflows.synthetic import demo_panel

QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)


def trained(panel=None, epochs=2, dropout=0.1, seed=0, module=None, checkpoint=None, **trainer):
    panel = demo_panel(60, days=40) if panel is None else panel
    torch.manual_seed(seed)
    network = MBPPNetwork(panel.driver_names, horizon=10, context=30, encoder=WindowEncoder(16, dropout=dropout))
    module = NetworkModule(network, seed=seed, **(module or {}))
    data = NetworkDataModule(panel, 30, horizon=10, batch_size=32, validation=0.2, test=0.2, seed=seed)
    lightning.Trainer(accelerator="cpu", max_epochs=epochs, **QUIET, **trainer).fit(module, data, ckpt_path=checkpoint)
    return module, data


def weights(module):
    return torch.nn.utils.parameters_to_vector(
        [*module.network.encoder.parameters(), *module.network.head.parameters()]
    )


def test_training_beats_its_start_and_last_week_on_unseen_series():
    batch = demo_panel(100, days=40, seed=1).batch(train=30, horizon=10)
    start, end = trained(epochs=0)[0], trained(epochs=8)[0]
    errors = [smape(f.detach(), batch.future.observed).mean() for f in (end(batch), start(batch), last_week(batch))]
    assert errors[0] < 0.95 * min(errors[1:])


def test_even_a_network_that_is_far_off_lies_within_its_own_intervals():
    module, data = trained(epochs=0)
    with torch.no_grad():
        module.network.head.bias[2:] += 3
        forecast = module(batch := data.panel.batch(train=30, horizon=10))
    assert (forecast > batch.ahead.observed).double().mean() > 0.95
    calibration = module.calibrate(data)["known"]
    for value, read in ((forecast, calibration.quantiles), (forecast.sum(1), calibration.total_quantiles)):
        low, median, high = read(forecast, batch, [0.05, 0.5, 0.95]).unbind(-1)
        torch.testing.assert_close(median, value)
        assert (low < value).all() and (value < high).all()


def test_the_seed_decides_the_run():
    first, again, other = (weights(trained(seed=seed)[0]) for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_training_stops_early_and_keeps_the_best_weights():
    module, data = trained(epochs=40, module={"patience": 1, "learning_rate": 0.2})
    assert module.trainer.current_epoch == module.best_epoch + 1 < 40
    last = module.trainer.callback_metrics["val_loss"].item()
    (kept,) = lightning.Trainer(accelerator="cpu", **QUIET).validate(module, data, verbose=False)
    assert kept["val_loss"] == pytest.approx(module.best_loss.item()) and kept["val_loss"] < last


def test_ragged_series_with_gaps_and_no_driver_train():
    generator = np.random.default_rng(0)
    counts = [generator.poisson(20, length).astype(float) for length in range(1, 61)]
    for series in counts:
        series[generator.random(len(series)) < 0.3] = np.nan
    counts[40][:] = np.nan
    module, data = trained(mb.Panel(counts))
    batch = data.panel.batch(horizon=10)
    assert torch.equal(module(batch).isfinite().all(1), batch.mask.any(1))
    assert module.calibrate(data)["known"].cases > 0


def test_a_checkpoint_refuses_other_data_or_settings(tmp_path):
    trained(epochs=1)[0].trainer.save_checkpoint(path := tmp_path / "one.ckpt")
    with pytest.raises(mb.InputError, match="changed since the checkpoint"):
        trained(demo_panel(60, days=40, seed=1), checkpoint=path)
    with pytest.raises(mb.InputError, match="patience"):
        trained(module={"patience": 3}, checkpoint=path)


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (mb.Panel([1, 2, 3]), {}, "leaves none to train on"),
        (mb.Panel(np.ones((9, 1))), {}, "both before and after"),
        (mb.Panel(np.ones((9, 9))), {"validation": 0}, "validation must be above 0"),
        (mb.Panel(np.ones((9, 9)), immigrants=np.ones((9, 9))), {}, "--exogenous"),
        (mb.Panel.from_events([[1.0], [2.0]], 3), {}, "not event times"),
    ],
)
def test_unusable_data_are_refused(panel, options, message):
    with pytest.raises(mb.InputError, match=message):
        NetworkDataModule(panel, horizon=2, **options)


# The loopback device has another name elsewhere.
@pytest.mark.skipif(sys.platform != "linux", reason="Binds gloo to lo.")
def test_two_processes_learn_the_weights_that_one_does(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo", "WORLD_SIZE": "2"}
    processes = [
        subprocess.Popen([sys.executable, __file__], cwd=tmp_path, env=os.environ | shared | {"LOCAL_RANK": rank})
        for rank in "01"
    ]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    assert first["batch"] == second["batch"] == 16
    assert torch.equal(first["weights"], second["weights"])
    torch.testing.assert_close(first["weights"], weights(trained(dropout=0)[0]), rtol=0, atol=1e-7)


if __name__ == "__main__":
    module, data = trained(dropout=0, strategy="ddp", devices=2)
    result = {"weights": weights(module).detach(), "batch": len(next(iter(data.train_dataloader())))}
    torch.save(result, f"{module.global_rank}.pt")
