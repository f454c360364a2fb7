"""Inputs on which other Hawkes packages fail or mislead."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torch_mbpp as mb
from torch_mbpp.io.tables import read_table

TRUTH = mb.Hawkes(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=2.0))
MEANS = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.3), mb.Constant(rate=20.0))
END, DAY = 400, 86400


def fit(data, **options):
    return mb.fit(mb.ExponentialKernel(), data, starts=3, **options)


def estimates(result, row=0):
    return [result.parameters[name][row].item() for name in ("kappa", "theta", "nu")]


@pytest.fixture(scope="module")
def times():
    return mb.simulate(TRUTH, END, seed=1).times[0].numpy()


@pytest.fixture(scope="module")
def in_days(times):
    found = estimates(fit(mb.Panel.from_events(times, END)))
    assert found == pytest.approx([0.6, 0.8, 2.0], rel=0.3)
    return found


def test_seconds_give_the_same_fit_with_rates_rescaled(times, in_days):
    kappa, theta, nu = estimates(fit(mb.Panel.from_events(times * DAY, END * DAY)))
    assert [kappa, theta * DAY, nu * DAY] == pytest.approx(in_days, rel=1e-4)


def test_unix_timestamps_are_shifted_and_the_origin_is_stated(times):
    stamps = 1_700_000_000 + np.round((times - times[0]) * DAY, 3)
    panel = read_table(pd.DataFrame({"time": stamps}), events=True)
    assert "origin 1700000000" in panel.description
    shifted = mb.Panel.from_events(times - times[0], times[-1] - times[0])
    assert estimates(fit(panel))[0] == pytest.approx(estimates(fit(shifted))[0], rel=1e-4)


def test_a_few_ties_do_no_harm(times, in_days):
    rounded = np.ceil(times * 500) / 500
    assert len(set(rounded)) < len(rounded) - 10
    assert estimates(fit(mb.Panel.from_events(rounded, END))) == pytest.approx(in_days, rel=0.1)


def test_many_ties_point_to_counts_which_recover_the_fit(times, in_days):
    days = pd.DataFrame({"day": np.ceil(times)})
    with pytest.warns(mb.DataWarning, match="fit the counts"):
        fit(mb.Panel.from_events(days["day"].to_numpy(), END))
    with pytest.warns(mb.DataWarning, match="--interval"):
        read_table(days, events=True)
    counted = fit(read_table(days, events=True, interval="1"), loss=mb.ConditionalLoss())
    assert estimates(counted)[0] == pytest.approx(in_days[0], abs=0.1)


def test_empty_sequences_and_zeros_get_a_status_and_the_rest_go_on(times, in_days):
    result = fit(mb.Panel.from_events([[], times], END))
    assert result.status == ["no_data", "converged"]
    assert estimates(result, 1) == pytest.approx(in_days, rel=1e-4)
    result = fit([[0, 0, 0], [], MEANS(range(31)).tolist()])
    assert result.status[:2] == ["no_data", "no_data"]
    assert estimates(result, 2) == pytest.approx([0.6, 0.3, 20], rel=1e-2)


def test_a_slow_kernel_with_rare_events_converges():
    slow = mb.Hawkes(mb.ExponentialKernel(kappa=0.8, theta=0.025), mb.Constant(rate=0.01))
    panel = mb.Panel.from_events(mb.simulate(slow, 2922, 20, seed=0).times, 2922)
    result = fit(panel)
    assert set(result.status) == {"converged"}
    assert (result.loss <= mb.PPLLLoss().objective(slow, panel.batch())).all()
    assert result.parameters["theta"].median().item() == pytest.approx(0.025, rel=0.3)


def test_each_sequence_has_its_own_window(times, in_days):
    early = times[times <= 150]
    result = fit(mb.Panel.from_events([early, times], [150, END]))
    assert estimates(result, 0) == pytest.approx(estimates(fit(mb.Panel.from_events(early, 150))), rel=1e-4)
    assert estimates(result, 1) == pytest.approx(in_days, rel=1e-4)


def test_totals_over_alternating_three_and_four_days():
    edges = np.cumsum([0] + [3, 4] * 8)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(edges, "D")
    frame = pd.DataFrame({"date": dates[:-1], "count": MEANS(edges).tolist()})
    with pytest.warns(mb.DataWarning, match="not a whole number"):
        panel = read_table(frame, interval="irregular", end="2024-02-25")
    assert estimates(fit(panel)) == pytest.approx([0.6, 0.3, 20], rel=1e-2)


def test_blanks_are_missing_unless_they_are_said_to_accumulate():
    frame = pd.DataFrame({"day": [1, 2, 3, 4], "y": [5, np.nan, np.nan, 21]})
    assert read_table(frame).batch().mask.tolist() == [[True, False, False, True]]
    batch = read_table(frame, accumulated=True).batch()
    assert (batch.edges.tolist(), batch.counts.tolist()) == ([[0, 1, 4]], [[5, 21]])


def test_a_negative_decay_is_refused_with_its_name_and_range():
    with pytest.raises(mb.InputError, match=r"theta must lie in \(0, inf\)"):
        mb.ExponentialKernel(theta=-1.0)


def test_an_explosive_simulation_stops_at_the_cap():
    explosive = mb.Hawkes(mb.ExponentialKernel(kappa=1.5, theta=1.0), mb.Constant(rate=2.0))
    with pytest.raises(mb.InputError, match="max_events"):
        mb.simulate(explosive, 200, max_events=10_000)


def test_the_log_likelihood_has_all_its_constants():
    counts = np.random.default_rng(0).poisson(MEANS(range(31)).detach())
    result = fit(counts)
    full, checks = stats.poisson.logpmf(counts, result.fitted()[0]).sum(), result.checks().iloc[0]
    assert math.isclose(checks["log_likelihood"], full, rel_tol=1e-6)
    assert math.isclose(checks["aic"], 2 * 4 - 2 * full, rel_tol=1e-6)
