"""The default forecast, on counts whose true distribution is known."""

import numpy as np
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from torch_mbpp.forecasting.outlook import Outlook, poisson_at


def blended(counts, horizon, train=None, **data):
    panel = mb.Panel(np.asarray(counts, dtype=float), **data)
    return mb.fit(mb.ExponentialKernel(), panel, mb.GammaLoss(half_life=14), train=train, starts=1).blended(horizon)


@pytest.mark.parametrize("rate", [0.03, 1.0, 3.9, 4.1, 12.0, 900.0])
def test_counts_at_normal_scores_are_poisson(rate):
    levels = (np.arange(20_000) + 0.5) / 20_000
    counts = poisson_at(torch.full((len(levels),), rate), torch.tensor(stats.norm.ppf(levels)).float()).numpy()
    values = np.unique(counts)
    assert np.abs((counts[:, None] <= values).mean(0) - stats.poisson.cdf(values, rate)).max() < 0.003


def test_the_quantiles_that_are_fitted_are_those_of_the_paths():
    base, rise, brake, doubt, drift, passing = (torch.full((2, 3), x) for x in (500.0, 0.3, 1.0, 0.1, 0.2, 0.15))
    outlook = Outlook(base, rise, brake, doubt, drift, passing)
    paths = outlook.paths(0.6, torch.arange(2), 20_000, 0)
    expected = outlook.quantiles(torch.tensor(stats.t.ppf([0.1, 0.5, 0.9], 6)).float())
    assert torch.allclose(paths.quantile(torch.tensor([0.1, 0.5, 0.9]), 1).permute(1, 2, 0), expected, rtol=0.03)
    assert torch.equal(
        outlook.paths(0.0, torch.tensor([5, 7]), 9, 1)[0], outlook.paths(0.0, torch.tensor([3, 5]), 9, 1)[1]
    )


def test_sparse_counts_get_their_rate_and_no_claim_to_beat_a_flat_line():
    rates = np.geomspace(0.03, 1.5, 60)[:, None]
    counts = np.random.default_rng(0).poisson(rates, (60, 100))
    result = blended(counts, 14)
    error = (result.forecast(14, "paths").mean(1).numpy() - rates[:, 0]) / rates[:, 0] ** 0.5
    assert np.abs(error).mean() < 0.5 * np.abs((counts[:, -7:].mean(1) - rates[:, 0]) / rates[:, 0] ** 0.5).mean()
    assert not result.blend.beats_flat and "did not clearly beat a flat line" in str(result.blend)


def test_one_event_after_a_long_silence_starts_no_outbreak():
    result = blended([[0] * 99 + [1], [0] * 100], 14)
    totals = result.forecast(14, "paths").sum(1)
    assert 0 < totals[0] < 2 and totals[1] == 0
    assert "Too little could be held out" in str(result.blend)


def test_a_confirmed_jump_and_the_last_count_before_a_long_gap_set_the_level():
    result = blended([[0] * 138 + [300, 320], [50] * 10 + [np.nan] * 130], 3)
    assert (result.forecast(3, "paths")[:, 0] / torch.tensor([310, 50])).log2().abs().max() < 1


def test_shared_growth_and_a_weekly_pattern_are_continued():
    generator, days = np.random.default_rng(1), np.arange(84)
    rates = 200 * np.exp(0.03 * days) * np.array([1.3, 1.2, 1.1, 1.0, 1.0, 0.9, 0.5])[days % 7]
    result = blended(generator.poisson(rates * generator.lognormal(0, 0.1, (12, 84))), 7, train=77)
    assert result.blend.beats_flat and result.blend.weights["flat"] < 0.1
    assert np.abs(result.forecast(7, "paths").mean(0).numpy() / rates[77:] - 1).max() < 0.1


def test_intervals_of_series_and_of_their_sum_hold_when_levels_wander_together():
    generator = np.random.default_rng(2)
    steps = 0.06 * generator.standard_normal((60, 64)) + 0.06 * generator.standard_normal(64)
    result = blended(generator.poisson(2000 * np.exp(steps.cumsum(1))), 4, train=60)
    paths = result.predictive(4, paths=1000)
    for drawn, truth in ((paths, 0.06 * 2**0.5 * 2), (paths.summed(), 0.06 * 2)):
        low, high = drawn.quantiles([0.1, 0.9])[:, -1].log().T
        # Twelve dates tell the correlation only roughly. Independent series would give the sum 0.18 of its width.
        assert 0.5 < (high - low).mean() / (2 * 1.2816 * truth) < 1.6
    assert not result.blend.beats_flat


def test_a_what_if_acts_as_the_model_expects_whatever_its_weight():
    generator = np.random.default_rng(3)
    shares = generator.poisson(5, (1, 50))
    result = blended(generator.poisson(20 + 10 * shares), 5, train=45, drivers={"shares": shares})
    result.blend = type(result.blend)({"flat": 1.0})
    more = mb.FutureDrivers(extra={"shares": {48: 50}})
    gain, own = (result.forecast(5, rule, drivers=more) - result.forecast(5, rule) for rule in ("paths", "robust"))
    assert own[0, 2] > 100 and abs(gain[0, 2] / own[0, 2] - 1) < 0.1
    assert torch.equal(*(result.quantiles(5, "paths", drivers=own)[:, :2] for own in (more, mb.FutureDrivers())))
