"""Each stage of reporting, against reports that are simulated event by event."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.config.modules import model_and_loss
from torch_mbpp.io import load_result, save_result
from torch_mbpp.io.tables import read_table
from torch_mbpp.observations import Backlog, Delay, Reading, ReportNoise, Thinning, Weekday

PATTERN = np.array([0.7, 1.0, 1.1, 1.3, 1.2, 0.9, 0.8])
HELD = np.array([0.0, 0.0, 0.3, 0.0, 0.0, 0.6, 1.0])


def event_days(rng, days, rate=20.0, kappa=0.6, theta=0.3):
    """A Hawkes process, generation by generation."""
    born = [rng.uniform(0, days, rng.poisson(rate * days))]
    while len(born[-1]):
        parents = np.repeat(born[-1], rng.poisson(kappa, len(born[-1])))
        children = parents + rng.exponential(1 / theta, len(parents))
        born.append(children[children < days])
    return np.concatenate(born).astype(int)


def counted(days, size):
    return np.bincount(days, minlength=size)[:size].astype(float)


def held_over(rng, days):
    waiting = np.ones(len(days), dtype=bool)
    while waiting.any():
        waiting &= rng.random(len(days)) < HELD[days % 7]
        days = days + waiting
    return days


def process(reporting):
    return mb.MBPP(mb.ExponentialKernel(0.6, 0.3), mb.Constant(20.0), reporting=reporting)


def dated(counts, start="2024-01-01", freq="D", **options):
    return pd.DataFrame({"date": pd.date_range(start, periods=len(counts), freq=freq, **options), "y": counts})


def backlog():
    stage = Backlog()
    return stage.set(**dict(zip(stage.values(), HELD, strict=True)))


def weekday():
    stage = Weekday()
    return stage.set(**dict(zip(stage.values(), np.delete(PATTERN, 2), strict=True)))


def weights(stage, panel):
    batch = panel.batch()
    return stage.read(Reading.exact(batch.counts), batch).weights.detach()


def delayed(rng, days):
    return days + rng.choice(3, len(days), p=[0.2, 0.5, 0.3])


STAGES = {
    "thinning": (lambda: Thinning(0.4), lambda rng, days: days[rng.random(len(days)) < 0.4]),
    "delay": (lambda: Delay([0.2, 0.5, 0.3]), delayed),
    "backlog": (backlog, held_over),
    "delay, backlog": (lambda: Delay([0.2, 0.5, 0.3]) * backlog(), lambda rng, d: held_over(rng, delayed(rng, d))),
}


@pytest.mark.parametrize("name", STAGES)
def test_mean_reports_are_those_of_simulated_events(name):
    (stage, report), rng = STAGES[name], np.random.default_rng(0)
    counts = counted(report(rng, event_days(rng, 21, rate=20.0 * 2000)), 21) / 2000
    assert_close(process(stage()).predict(mb.Panel(counts).batch()).mean[0], counts, 0.03, 1e-6)


@pytest.mark.parametrize("name", ["thinning", "noise"])
def test_surprises_have_the_predicted_variance_and_no_memory(name):
    rng = np.random.default_rng(1)
    counts = counted(event_days(rng, 4000), 4000)
    if name == "thinning":
        stage, counts = Thinning(0.4), rng.binomial(counts.astype(int), 0.4)
    else:
        stage, counts = ReportNoise(1.0, 0.04), rng.poisson(counts * rng.gamma(25, 0.04, 4000))
    with torch.no_grad():
        law = process(stage).predict(mb.Panel(counts).batch(), conditional=True)
    errors = (counts - law.mean[0].numpy()) / law.variance[0].sqrt().numpy()
    assert abs(errors.var() - 1) < 0.07
    assert abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 0.05


def test_weekdays_follow_each_series_own_calendar_through_a_change_of_clocks():
    starts = {"a": "2024-03-25", "b": "2024-03-28"}
    frame = pd.concat([dated(np.ones(10), day, tz="Pacific/Auckland").assign(id=n) for n, day in starts.items()])
    assert_close(weights(weekday(), read_table(frame))[..., 0], PATTERN[frame.date.dt.day_of_week].reshape(2, 10))
    ending = read_table(dated(np.ones(7)), stamp="end")
    assert_close(weights(weekday(), ending)[0, :, 0], PATTERN)


def test_an_interval_of_several_days_takes_their_mean():
    found = weights(weekday(), mb.Panel([1, 1, 1], [0, 1, 4, 5]))
    assert_close(found[0, :, 0], [PATTERN[0], PATTERN[1:4].mean(), PATTERN[4]])


@pytest.mark.parametrize("freq", ["7D", "h", "MS"])
@pytest.mark.parametrize("effect", ["weekday", "batched"])
def test_intervals_that_are_not_days_are_refused(freq, effect):
    with pytest.raises(mb.InputError, match="needs counts per day"):
        weights(
            model_and_loss(panel := read_table(dated(np.ones(30), freq=freq)), reporting=[effect])[0].reporting, panel
        )


def test_a_stream_in_progress_has_a_backlog_on_its_first_day():
    first = weights(Delay([0.2, 0.5, 0.3], mid_stream=True), mb.Panel(np.ones(3)))
    assert_close(first[0], [[1, 0, 0], [0.2, 0.8, 0], [0.2, 0.5, 0.3]])


@pytest.mark.parametrize("loss", ["auto", "icll"])
@pytest.mark.parametrize("effect", ["weekday", "batched"])
def test_a_fit_finds_days_without_reports_and_forecasts_them_once_reopened(effect, loss, tmp_path):
    rng = np.random.default_rng(2)
    panel = read_table(dated(counted(held_over(rng, event_days(rng, 140, rate=100.0)), 140)))
    model, criterion = model_and_loss(panel, reporting=[effect], loss=loss, background="constant")
    save_result(mb.fit(model, panel, criterion, starts=1, max_iterations=25), tmp_path)
    result, truth = load_result(tmp_path), np.array([2.6, 1, 0.7, 1.3, 1, 0.4, 0])
    factors = result.model.reporting.part_0.factors()
    assert list(factors)[::6] == ["monday", "sunday"]
    assert_close(torch.stack(list(factors.values())).flatten(), truth, 0, 0.06)
    ahead = result.forecast(7)[0]
    assert_close(ahead / ahead.mean(), truth, 0, 0.15)


def test_numbered_intervals_name_their_days_by_position_and_the_rest_has_reports():
    stage = Weekday.suited_to(mb.Panel(np.tile([0, 0, 0, 0, 9, 0, 0], 3)))
    assert list(stage.values()) == ["day_1", "day_2", "day_3", "day_4", "day_6", "day_7"]


def test_known_stages_are_saved(tmp_path):
    panel = mb.Panel(counted(event_days(np.random.default_rng(3), 30), 30))
    model, loss = model_and_loss(panel, reporting_options={"rate": 0.4, "delay": [0.5, 0.5]})
    result = mb.fit(model, panel, loss, starts=1, max_iterations=2)
    save_result(result, tmp_path)
    assert_close(load_result(tmp_path).forecast(3), result.forecast(3))


@pytest.mark.parametrize(
    ("options", "noisy"),
    [
        ({"drift": "branching"}, True),
        ({"reporting": ["weekday"]}, True),
        ({"reporting": ["weekday"], "reporting_options": {"noise": False}}, False),
        ({"reporting": ["weekday"], "loss": "icll"}, False),
        ({}, False),
    ],
)
def test_noise_comes_with_drift_and_reporting_where_it_can_be_learnt(options, noisy):
    assert ("report_noise" in model_and_loss(mb.Panel(np.ones(14)), **options)[0].values()) == noisy


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reporting": ["weekly"]}, "takes any of weekday"),
        ({"reporting": ["weekday", "batched"]}, "Choose one"),
        ({"reporting": ["noise"], "reporting_options": {"noise": False}}, "Leave out one"),
        ({"reporting": ["weekday"], "loss": "whittle"}, "Whittle"),
        ({"reporting": ["weekday"], "process": "hawkes"}, "acts on counts"),
        ({"reporting_options": {"lag": 2}}, "takes any of rate"),
        ({"reporting_options": {"rate": 40}}, "at most 1"),
        ({"reporting_options": {"delay": 2}}, "list of shares"),
        ({"reporting_options": {"delay": [0.5, 0.2]}}, "add up to 0.7"),
    ],
)
def test_options_that_cannot_act_are_refused(options, message):
    with pytest.raises(mb.InputError, match=message):
        model_and_loss(mb.Panel(np.ones(14)), **options)


def test_noise_under_a_loss_of_means_warns():
    with pytest.warns(mb.MBPPWarning, match="reads only the means"):
        model_and_loss(mb.Panel(np.ones(14)), reporting=["noise"], loss="icll")
