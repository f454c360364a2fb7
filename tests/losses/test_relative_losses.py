import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torch_mbpp as mb
from tests.components import assert_close, build, driver_counts
from torch_mbpp.observations import NegativeBinomial

MEAN, COUNTS = torch.tensor([0.5, 3.0, 40.0], dtype=torch.float64), np.array([0.0, 5.0, 31.0])


def noisy_panel(series, length=80, dispersion=0.2):
    driver = driver_counts(length) * np.linspace(8, 1, length) ** 2
    mean = build(exogenous="driver")(range(length + 1), drivers={"x": driver}).detach().numpy()
    counts = np.random.default_rng(0).negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean), (series, length))
    return mb.Panel(counts, drivers={"x": driver})


@pytest.mark.parametrize("beta", [-1, 0, 0.5, 1, 1.5, 2])
def test_tweedie_is_the_integral_of_its_variance_function(beta):
    shift = float(beta <= 0)
    expected = [
        integrate.quad(lambda t, c=c: (t - c) * (t + shift) ** (beta - 2), c, m)[0]
        for c, m in zip(COUNTS, MEAN.tolist(), strict=True)
    ]
    assert_close(mb.TweedieLoss(beta, "none")(MEAN, COUNTS), expected, 1e-7)


def test_the_negative_binomial_agrees_with_scipy():
    loss, law = mb.NegativeBinomialLoss("none", dispersion=0.25), stats.nbinom(4, 4 / (4 + MEAN.numpy()))
    assert_close(loss(MEAN, COUNTS), -law.logpmf(COUNTS))
    assert_close(NegativeBinomial(MEAN, loss.dispersion).below(torch.tensor(COUNTS)), law.cdf(COUNTS - 1))


def test_the_dispersion_is_fitted_to_the_likelihoods_maximum():
    panel, model = noisy_panel(1), build(exogenous="driver")
    batch, result = panel.batch(), mb.fit(model, panel, mb.NegativeBinomialLoss(), starts=2)

    def by_scipy(logs):
        kappa, theta, dispersion = np.exp(logs)
        mean = model(batch.edges, parameters={"kappa": kappa, "theta": theta}, drivers=batch.drivers).detach().numpy()
        return -stats.nbinom.logpmf(batch.counts.numpy(), 1 / dispersion, 1 / (1 + dispersion * mean)).sum()

    best = optimize.minimize(by_scipy, np.log([0.6, 0.8, 0.2]), method="Nelder-Mead")
    assert_close(torch.cat(list(result.parameters.values())), np.exp(best.x), 2e-3)
    assert_close(result.checks()["log_likelihood"][0], -best.fun, 1e-7)


@pytest.mark.parametrize(
    "loss", [mb.GammaLoss(), mb.GammaLoss(half_life=20), mb.TweedieLoss(0.5), mb.NegativeBinomialLoss()], ids=str
)
def test_intervals_hold_the_truth(loss):
    estimates = mb.fit(build(exogenous="driver"), noisy_panel(150), loss, starts=2).estimates
    for name in estimates.keys() & {"kappa", "dispersion"}:
        truth, found = {"kappa": 0.6, "dispersion": 0.2}[name], estimates[name]
        assert ((found.low <= truth) & (truth <= found.high)).double().mean() > 0.8
        assert 0.6 < found.se.nanmedian() / found.value.std() < 1.6


@pytest.mark.parametrize("kind", [mb.ICLLLoss, mb.SSELoss, mb.GammaLoss, mb.NegativeBinomialLoss])
def test_a_half_life_is_the_same_as_its_weights(kind):
    batch = noisy_panel(2).batch()
    counts, drivers = [batch.counts[0], batch.counts[1, :70]], {"x": batch.drivers["x"].counts[0]}
    weights = [0.5 ** (np.arange(len(row))[::-1] / 10) for row in counts]
    model = build(exogenous="driver")
    short = mb.fit(model, mb.Panel(counts, drivers=drivers), kind(half_life=10), starts=1)
    long = mb.fit(model, mb.Panel(counts, drivers=drivers, weights=weights), kind(), starts=1)
    assert_close(short.loss, long.loss, 1e-7)
    assert_close(short.estimates["kappa"].se, long.estimates["kappa"].se, 1e-3)
    assert_close(kind(half_life=1)(MEAN, COUNTS), kind()(MEAN, COUNTS, weight=[0.25, 0.5, 1]))


@pytest.mark.parametrize(
    ("options", "word"), [({"beta": "a"}, "beta"), ({"beta": 0, "shift": 0}, "shift"), ({"half_life": 0}, "half_life")]
)
def test_bad_options_are_named(options, word):
    with pytest.raises(mb.InputError, match=word):
        mb.TweedieLoss(**options)
