import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp.forecasting import FutureDrivers, forecast
from torch_mbpp.networks import History, LogForecastLoss, MBPPNetwork, RecurrentEncoder, WindowEncoder

UNKNOWN = FutureDrivers("recent_mean")
NAN = float("nan")


def build(drivers=(), encoder=WindowEncoder, season=0):
    torch.manual_seed(0)
    return MBPPNetwork(drivers, horizon=5, context=20, encoder=encoder(8), season=season).eval()


def ragged(drivers=()):
    generator = np.random.default_rng(0)
    counts = [generator.poisson(30, length).astype(float) for length in (40, 1, 12, 33, 9)]
    counts[0][[3, 28, 29]], counts[4][:] = NAN, 0
    return mb.Panel(counts, drivers={name: [generator.poisson(3, len(c) + 5) for c in counts] for name in drivers})


@pytest.mark.parametrize("encoder", [WindowEncoder, RecurrentEncoder])
@pytest.mark.parametrize(("drivers", "season"), [([], 0), (["a"], 7), (["a", "b.c"], 0)])
def test_padding_and_neighbours_change_no_forecast_and_every_weight_gets_a_gradient(drivers, season, encoder):
    network, panel = build(drivers, encoder, season), ragged(drivers)
    together = network(panel.batch(train=30, horizon=5))
    alone = torch.cat([network(panel.batch([row], train=30, horizon=5)) for row in range(len(panel))])
    torch.testing.assert_close(together, alone)
    together.log1p().sum().backward()
    for name, weight in network.named_parameters():
        assert name.startswith("model.") or (weight.grad.isfinite().all() and weight.grad.any()), name


def test_the_forecast_is_that_of_an_mbpp_with_the_reported_parameters():
    network, batch = build(["a", "b"]), ragged(["a", "b"]).batch(train=30, horizon=8)
    values = {name: value.detach() for name, value in network.series_parameters(batch).items()}
    source = mb.Augmented(["a", "b"], 0.0, values["nu"], {"a": values["mu_a"], "b": values["mu_b"]})
    model = mb.MBPP(mb.ExponentialKernel(values["kappa"], values["theta"]), source)
    torch.testing.assert_close(network(batch), forecast(model, batch))


@pytest.mark.parametrize(("season", "train"), [(7, 60), (7, 64), (4, 61)])
def test_a_pattern_goes_on_in_phase_despite_a_trend_and_a_gap(season, train):
    logs = np.resize([0.2, -0.3, 0.0, 0.1, 0.1, -0.2, 0.1][:season], train + 10)
    counts = np.exp(12 - 0.03 * np.arange(train + 10) + logs)
    counts[train - 30] = NAN
    batch = mb.Panel(counts).batch(train=train, horizon=10)
    torch.manual_seed(0)
    network = MBPPNetwork(horizon=10, context=60, encoder=WindowEncoder(8), season=season).eval()
    values = {name: value.detach() for name, value in network.series_parameters(batch).items()}
    plain = mb.MBPP(mb.ExponentialKernel(values["kappa"], values["theta"]), mb.Augmented([], 0.0, values["nu"]))
    found = (network(batch) / forecast(plain, batch)).detach().log()[0] / values["season_strength"]
    # The pattern is shrunk by about a quarter.
    np.testing.assert_allclose(found, 0.77 * logs[train:], atol=0.02)


def test_the_unit_of_time_changes_the_parameters_and_not_the_forecast():
    network, counts = build(), np.random.default_rng(0).poisson(30, (2, 20))
    days, hours = (mb.Panel(counts, np.arange(21) * width).batch(horizon=5) for width in (1, 24))
    torch.testing.assert_close(network(days), network(hours))
    torch.testing.assert_close(network.series_parameters(days)["theta"], 24 * network.series_parameters(hours)["theta"])


def test_a_missing_count_is_not_a_zero_and_a_series_without_counts_gets_no_forecast():
    rows = [[50, 50, 50, 50], [50, 50, 50, NAN], [50, 50, 50, 0], [NAN] * 4]
    batch = mb.Panel(rows).batch(horizon=5)
    assert History.of(batch, [], 20, 5).level[1] == pytest.approx(51)
    predicted = build()(batch)
    assert predicted[1, 0] > 1.2 * predicted[2, 0]
    assert predicted[3].isnan().all() and predicted[:3].isfinite().all()


def test_unknown_future_drivers_are_not_read():
    network = build(["a"])
    calm, busy = (mb.Panel([9] * 10, drivers={"a": [2] * 10 + [later] * 5}).batch(horizon=5) for later in (2, 90))
    absent = mb.Panel([9] * 10, drivers={"a": [2] * 10}).batch(horizon=5)
    assert network(busy).sum() > 2 * network(calm).sum()
    assert torch.equal(network(busy, UNKNOWN), network(calm, UNKNOWN))
    torch.testing.assert_close(network(absent), network(calm, UNKNOWN))


def test_a_what_if_changes_nothing_before_its_interval():
    network, batch = build(["a"]), ragged(["a"]).batch([0], train=30, horizon=5)
    gain = (network(batch, FutureDrivers(extra={"a": {33: 100}})) - network(batch))[0]
    assert not gain[:2].any() and (gain[2:] > 0).all()


def test_the_loss_by_hand():
    predicted, observed = torch.tensor([[1.0, 7.0, 5.0]]).double(), torch.tensor([[3.0, 0.0, NAN]]).double()
    plain = 0.75 * np.log(2 * 8) / 2 + 0.25 * np.log(9 / 4)
    assert LogForecastLoss(0.25)(predicted, observed).item() == pytest.approx(plain)
    percentile = 4 * 0.55 * (1 / (1 + (9 / 4) ** (-1 / 0.55)) - 0.5)
    assert LogForecastLoss(0.25, totals=[3])(predicted, observed).item() == pytest.approx(plain + percentile)


class Flat(torch.nn.Module):
    def forward(self, history):
        return history.level


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(["a"])(ragged(["b"]).batch(horizon=5)), r"reads the drivers \['a'\], but the data have \['b'\]"),
        (lambda: build()(ragged().batch()), "no horizon"),
        (lambda: build()(ragged()), "takes a Batch"),
        (lambda: MBPPNetwork(horizon=0), "horizon must be"),
        (lambda: MBPPNetwork(horizon=3, encoder=Flat()), r"must return \(series, features\)"),
        (lambda: build(season=1), "season must be"),
        (lambda: build(season=11), "half the context of 20"),
        (lambda: WindowEncoder(dropout=1), "dropout"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mb.InputError, match=message):
        call()


def test_the_layers_load_neither_lightning_nor_pandas():
    code = "import sys, torch_mbpp.networks; assert not {'lightning', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
