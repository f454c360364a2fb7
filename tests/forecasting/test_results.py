import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close, build, driver_counts
from torch_mbpp.forecasting import coverage, forecast, last_week_median, mase, quantile_score, seasonal_naive
from torch_mbpp.workflows.synthetic import demo_panel

NAN = float("nan")


def fitted(data, **options):
    return mb.fit(mb.ExponentialKernel(), data, mb.GammaLoss(half_life=14), starts=2, **options)


def own_means(model, length=40):
    drivers = {"x": driver_counts(length)}
    means = model(range(length + 1), drivers=drivers).detach()
    return means, mb.Panel(means, drivers=drivers)


def test_the_robust_rule_leaves_a_perfect_fit_alone():
    means, panel = own_means(build())
    assert_close(forecast(build(), panel.batch(train=30, horizon=10), "robust")[0], means[30:], 1e-8)


def test_the_robust_rule_follows_a_driver_by_its_stated_elasticity():
    driver = np.r_[np.full(20, 9e4), np.full(20, 1e4), np.full(10, 4e4)]
    panel = mb.Panel(100 * driver[:40], drivers={"x": driver})
    model = build().set(kappa=0.0, gamma=0.0, mu=0.0, nu=1e6)
    # The model is flat and right at the end; the fall since half-way is the steepest that counts.
    expected = 1e6 * 4**0.5 * (np.arange(46.5, 50) / 36.5) ** (-1.5 / 4)
    assert_close(forecast(model, panel.batch(horizon=10), "robust")[0, 6:], expected, 1e-3)


def test_the_robust_rule_stops_an_explosion():
    model = build().set(kappa=1.5)
    batch = own_means(model, 60)[1].batch(train=20, horizon=40)
    assert forecast(model, batch).max() > 1e6 * batch.counts.max()
    assert batch.counts.max() < forecast(model, batch, "robust").max() < 10 * batch.counts.max()


def test_a_robust_forecast_ignores_its_neighbours():
    whole = demo_panel(3, days=50).batch()
    counts = [whole.counts[0, :25], whole.counts[1, :40].clone(), whole.counts[2, :3]]
    counts[1][[5, 38]] = NAN
    panel, model = mb.Panel(counts, drivers={"x": whole.drivers["shares"].counts}), build()
    alone = torch.cat([forecast(model, panel.batch([row], horizon=8), "robust") for row in range(3)])
    assert_close(forecast(model, panel.batch(horizon=8), "robust"), alone, 1e-9)


def test_a_what_if_is_the_same_as_changed_data():
    panel = own_means(build())[1]
    changed = driver_counts(40)
    changed[34] += 100
    what_if = mb.FutureDrivers(extra={"x": {35: 100}}).batch(panel, train=30, horizon=10)
    assert_close(forecast(build(), what_if)[0], build()(range(41), drivers={"x": changed})[30:], 1e-8)
    with pytest.raises(mb.InputError, match="intervals 31 to 40"):
        mb.FutureDrivers(extra={"x": {30: 1}}).batch(panel, train=30, horizon=10)
    with pytest.raises(mb.InputError, match="'y'"):
        mb.FutureDrivers(extra={"y": {35: 1}}).batch(panel, train=30, horizon=10)


@pytest.mark.parametrize(("rule", "share"), [("recent_mean", 1), ("zero", 0)])
def test_unknown_drivers_follow_their_rule_and_need_no_data(rule, share):
    means, driver = own_means(build())[0], driver_counts(40)
    panel = mb.Panel(means[:30], drivers={"x": driver[:30]}, missing_drivers="error")
    driver[30:] = share * driver[23:30].mean()
    found = forecast(build(), mb.FutureDrivers(rule).batch(panel, horizon=10))
    assert_close(found[0], build()(range(41), drivers={"x": driver})[30:], 1e-8)


def test_unknown_event_times_after_the_cut_off_are_not_read():
    def ahead(times):
        panel = mb.Panel([3, 4, 2, 5], drivers={"x": mb.MultiImpulse(times)})
        return forecast(build(), mb.FutureDrivers("zero").batch(panel, horizon=3))

    known = mb.Panel([3, 4, 2, 5], drivers={"x": mb.MultiImpulse([0.5, 3.2])}).batch(horizon=3)
    assert_close(ahead([0.5, 3.2, 4.5, 6.0]), forecast(build(), known))


@pytest.mark.parametrize("counts", [[5, 9, 6], [5, 9, 4, 7, 6], [5, 9, 4, 7, 6, 8, 3, 6, 7, 5, 9, 4]])
def test_one_short_series_gets_sensible_intervals(counts):
    result = fitted(counts)
    low, high = result.quantiles(5, "robust", levels=[0.1, 0.9])[0].T
    assert ((low < 5) & (high > 6) & (high < 60)).all()
    assert result.sample_paths(5, paths=4).shape == (1, 4, 5)


def test_groups_and_empty_series_are_calibrated():
    counts = np.random.default_rng(0).poisson(50, (6, 40)).astype(float)
    counts[4] = NAN
    totals = fitted(counts, groups=list("aabbcd")).total_quantiles(10, levels=[0.02, 0.98])
    assert totals[4].isnan().all()
    low, high = totals[[0, 1, 2, 3, 5]].T
    assert ((low > 300) & (low < 500) & (high > 500) & (high < 800)).all()


def test_hips_measures_count_the_events_that_one_more_share_brings():
    result = mb.fit(build(), own_means(build())[1], starts=2)
    more = np.zeros(300)
    more[0] = 1
    gain = (build()(range(301), drivers={"x": more}) - build()(range(301), drivers={"x": 0 * more})).sum()
    found = {name: value[0] for name, value in result.hip_measures.items()}
    assert_close(found["viral_potential"], gain, 1e-4)
    assert_close([found["exogenous_sensitivity"], found["endogenous_response"]], [2, 2.5], 1e-4)


def test_baselines_and_scores_by_hand():
    batch = mb.Panel([[1, 2, 3, 4, NAN, 60], [7, 9]]).batch(horizon=4)
    assert seasonal_naive(batch, 3).tolist() == [[4, 2, 60, 4], [8, 7, 9, 8]]
    assert last_week_median(batch)[:, 0].tolist() == [3, 8]
    assert mase([1, 5, 9], [2, 2, NAN], [0, 4, 0]).item() == 0.5
    assert coverage([1, 1, 1], [3, 3, 3], [3, 4, NAN]).item() == 0.5
    # The misses are 3 above the 10% quantile and 1 below the 90% one.
    assert_close(quantile_score(torch.tensor([[[1.0, 5.0]]]).double(), [0.1, 0.9], [4], [0, 2]), [0.2])


def test_a_backtest_scores_what_separate_fits_forecast():
    panel = demo_panel(4, days=40)
    options = {"origins": [20, 30], "horizon": 10, "rule": "robust", "baselines": ["last_week"], "starts": 2}
    summary = mb.backtest(mb.ExponentialKernel(), panel, mb.GammaLoss(half_life=14), **options).summary(by_origin=True)
    for origin in (20, 30):
        for method, scores in fitted(panel, train=origin).score(10, "robust").items():
            assert_close(summary.loc[(origin, method), ["ape", "smape"]], [scores["ape_mean"], scores["smape_mean"]])
