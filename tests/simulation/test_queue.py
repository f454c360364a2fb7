"""The compiled sampler of one long sequence, against the model's own intensity."""

import numpy as np
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from torch_mbpp.simulation import _queue, api


@pytest.fixture
def by_queue(monkeypatch):
    monkeypatch.setattr(_queue, "LEAST_EVENTS", 100)
    monkeypatch.delattr(api, "sample_clusters")


def hawkes(kappa, exogenous=None):
    return mb.Hawkes(mb.ExponentialKernel(kappa, 0.8), mb.Constant(2.0) if exogenous is None else exogenous)


@pytest.mark.parametrize("kappa", [0.0, 0.6, 0.95])
def test_its_events_are_those_of_the_models_intensity(by_queue, kappa):
    end = 20_000 * (1 - kappa)
    sample = mb.simulate(hawkes(kappa), end)
    (times,), (immigrants,), (offspring,) = sample.times, sample.immigrants, sample.offspring
    assert torch.equal(times, torch.cat([immigrants, offspring]).sort().values)
    assert stats.kstest(np.diff(immigrants) * 2, "expon").pvalue > 0.001
    state, rescaled = 0.0, []
    for gap in np.diff(times):
        rescaled.append(2 * gap - kappa * (state + 1) * np.expm1(-0.8 * gap))
        state = (state + 1) * np.exp(-0.8 * gap)
    assert stats.kstest(rescaled, "expon").pvalue > 0.001
    assert np.mean(rescaled) == pytest.approx(1, abs=0.015)


def test_sequences_longer_than_expected_are_neither_cut_nor_drawn_afresh(by_queue):
    sizes = [len(mb.simulate(hawkes(0.6), 100, seed=seed).times[0]) for seed in range(200)]
    expected = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.Constant(2.0))([0, 100]).item()
    assert np.mean(sizes) == pytest.approx(expected, abs=12)
    assert np.std(sizes) == pytest.approx((200 / 0.4**3) ** 0.5, rel=0.2)


def test_it_keeps_to_max_events(by_queue):
    for most in (100, 4000):
        with pytest.raises(mb.InputError, match="max_events"):
            mb.simulate(hawkes(0.6), 1000, max_events=most)


@pytest.mark.parametrize(
    "model", [hawkes(1.0), hawkes(0.6, mb.Sinusoid()), hawkes(0.6, mb.Augmented(gamma=5.0, nu=2.0))]
)
def test_other_models_are_left_to_the_clusters(model, monkeypatch):
    usual = mb.simulate(model, 50).times[0]
    monkeypatch.setattr(_queue, "LEAST_EVENTS", 0)
    assert torch.equal(mb.simulate(model, 50).times[0], usual)
