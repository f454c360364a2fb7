"""Scores of whole distributions, against their textbook definitions."""

import numpy as np
import pytest
import torch
from scipy import stats

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.errors import InputError, MBPPWarning
from torch_mbpp.forecasting import HUB_LEVELS, SamplePaths, flat_line, log_score, rps, wis


def against(draws, counts):
    """The same draws for each of ``counts``."""
    paths = torch.tensor(draws, dtype=torch.float64)[None, :, None].expand(1, -1, len(counts))
    return SamplePaths(paths), torch.tensor(counts, dtype=torch.float64)[None]


def interval_scores(quantiles, observed):
    """As Bracher et al. (2021) define the WIS: the median's miss, and each interval's width and penalties."""
    total = abs(observed - quantiles[..., 11]) / 2
    for k, level in enumerate(HUB_LEVELS[:11]):
        low, high = quantiles[..., k], quantiles[..., -1 - k]
        total += level * (high - low) + np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
    return total / 11.5


def test_wis_is_the_weighted_sum_of_interval_scores():
    quantiles, observed = stats.gamma.ppf(HUB_LEVELS, [[[3], [9], [20], [5]]]), np.array([[0, 9, 50, np.nan]])
    found = wis(torch.from_numpy(quantiles), HUB_LEVELS, observed)
    assert found.item() == pytest.approx(np.nanmean(interval_scores(quantiles, observed)))


def test_rps_of_paths_is_the_sum_over_counts():
    draws, counts, k = np.random.default_rng(0).negative_binomial(2, 0.3, 57), [0, 4, 90], np.arange(100)[:, None]
    expected = (((draws <= k).mean(1, keepdims=True) - (np.array(counts) <= k)) ** 2).sum(0)
    np.testing.assert_allclose(rps(*against(draws, counts))[0], expected)


@pytest.mark.parametrize(
    "law", [stats.poisson(0.05), stats.poisson(0.4), stats.poisson(3), stats.poisson(5000), stats.nbinom(1, 0.01)]
)
def test_the_smoothed_log_score_is_near_that_of_the_law_drawn_from(law):
    counts = law.rvs(1000, random_state=0)
    found = log_score(*against(law.ppf((np.arange(100) + 0.5) / 100), counts)).mean()
    assert found.item() == pytest.approx(-law.logpmf(counts).mean(), abs=0.04)


@pytest.mark.parametrize("draws", [[0] * 50, [7], [0, 0, 1, 9, 30, 31, 33, 80]])
def test_smoothed_paths_give_every_count_a_chance_and_one_in_all(draws):
    assert (-log_score(*against(draws, range(40_000)))).exp().sum().item() == pytest.approx(1, abs=2e-3)
    far = log_score(*against([*draws[:-1], np.inf] if len(draws) > 1 else draws, [500, 1e6, 1e12, np.nan]))[0]
    assert far[0] < far[1] < far[2] < 60
    assert far[3].isnan()


def test_counts_of_another_shape_than_the_paths_are_refused():
    with pytest.raises(InputError, match="shape"):
        rps(against([1, 2], [1, 2])[0], torch.ones(2, 1))


def test_the_flat_line_repeats_the_last_count_and_its_changes():
    squares = np.arange(1.0, 21) ** 2
    point, paths = flat_line(mb.Panel([squares, [3, 3, np.nan], [np.nan]]).batch(horizon=2))
    assert point[:2].tolist() == paths.quantiles([0.5])[:2, :, 0].tolist() == [[400, 400], [3, 3]]
    assert paths.quantiles([0.1, 0.9])[0].tolist() == [[19**2, 21**2], [18**2, 22**2]]
    assert paths.counts[2].isnan().all()


def test_a_backtest_and_a_run_score_the_paths_that_they_publish(tmp_path):
    counts = np.random.default_rng(0).poisson(20, (3, 36))
    options = {"horizon": 6, "loss": "conditional", "forecast": "paths", "paths": 300, "starts": 1, "seed": 3}
    run = workflows.fit(counts, train=30, **options, out=tmp_path)
    back = workflows.backtest(counts, origins=30, baselines="flat", threshold=25, **options)
    assert back.table("forecast").drop(columns=["origin", "chance_above"]).equals(run.table("forecast"))
    paths, observed = run.result.predictive(6, paths=300, seed=3), counts[:, 30:]
    hub, own = paths.quantiles(HUB_LEVELS).numpy(), back.metrics["scores"]["model"]
    assert own["wis"] == pytest.approx(interval_scores(hub, observed).mean())
    assert own["wis_log"] == pytest.approx(interval_scores(np.log1p(hub), np.log1p(observed)).mean())
    assert own["rps"] == pytest.approx(rps(paths, torch.tensor(observed).double()).mean().item(), rel=0.01)
    assert own["log_score"] == pytest.approx(-stats.poisson.logpmf(observed, 20).mean(), abs=0.2)
    for name, k in (("coverage_95", 1), ("coverage", 3), ("coverage_50", 6)):
        assert own[name] == pytest.approx(((hub[..., k] <= observed) & (observed <= hub[..., -1 - k])).mean())
    for name, scores in run.metrics["proper_scores"].items():
        assert scores["wis"] == pytest.approx(back.metrics["scores"][name]["wis"])
    assert "better than a flat line" in (tmp_path / "report.html").read_text()


def test_intervals_that_leave_out_their_forecast_are_warned_of(tmp_path):
    # A constant rate lags far behind steady growth, and the calibration moves the intervals to make up for it.
    counts = np.round(100 * 1.08 ** np.arange(40))[None]
    options = {"loss": "icll", "background": "constant", "parameters": {"kappa": 0.01}, "frozen": ["kappa"]}
    with pytest.warns(MBPPWarning, match="3 of 3 forecasts lie outside"):
        run = workflows.fit(counts, horizon=3, **options, forecast="model", starts=1, out=tmp_path)
    assert (run.table("forecast").eval("forecast < q05")).all()
    assert "lie outside their own interval" in (tmp_path / "report.html").read_text()
    with pytest.warns(MBPPWarning, match="3 of 3 forecasts lie outside"):
        run.result.quantiles(3, "model", levels=[0.5])
