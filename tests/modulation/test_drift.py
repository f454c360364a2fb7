import numpy as np
import pytest
from matplotlib.figure import Figure

import torch_mbpp as mb
from torch_mbpp import reporting
from torch_mbpp.observations import Weekday

RATIO = np.repeat([1.5, 0.7], 30)
OFFSPRING = np.diff(-np.exp(-0.3 * np.arange(0.5, 31)))


def outbreak():
    generator, cases = np.random.default_rng(0), [300] * 30
    for ratio in RATIO:
        cases.append(generator.poisson(ratio * OFFSPRING @ cases[:-31:-1] / OFFSPRING.sum()))
    return np.array(cases[30:], dtype=float)


def moving():
    kernel = mb.GammaKernel(mean=3.9, shape=1.4, frozen=["mean", "shape"])
    return mb.MBPP(kernel, mb.SteadyPast(kernel), branching=mb.Drift())


@pytest.fixture(scope="module")
def result():
    return mb.fit(moving(), [outbreak(), outbreak()[:45], np.zeros(9)], mb.ConditionalLoss(), starts=1, tolerance=1e-6)


def test_the_trajectory_follows_a_step_and_its_band_holds_it(result):
    table = result.trajectory()
    assert table.groupby("id").size().tolist() == [60, 45, 9]
    path, away = table[table["id"] == "0"], np.r_[10:27, 34:60]
    assert path["branching_ratio"].to_numpy()[away] == pytest.approx(RATIO[away], rel=0.08)
    held = path["branching_ratio_low"].lt(RATIO) & path["branching_ratio_high"].gt(RATIO)
    assert held.to_numpy()[away].mean() > 0.9
    assert table[table["id"] == "2"]["branching_ratio"].isna().all()
    mean = np.average(RATIO, weights=outbreak())
    assert result.estimates["branching_ratio"].low[0] < mean < result.estimates["branching_ratio"].high[0]


def test_only_the_real_time_path_is_blind_to_later_counts():
    model = moving().set(kappa=1.5, wander=0.01, bend=0.0).freeze("kappa", "wander", "bend").set(past_rate=300.0)
    model.bound("past_rate", 299.999, 300.001)
    changed = np.concatenate([outbreak()[:30], 3 * outbreak()[30:]])
    first, second = (
        mb.fit(model, y, mb.ConditionalLoss(), starts=1).trajectory()[20:30] for y in (outbreak(), changed)
    )
    assert np.allclose(first["branching_ratio_realtime"], second["branching_ratio_realtime"], rtol=1e-5)
    assert not np.allclose(first["branching_ratio"], second["branching_ratio"], rtol=1e-3)


def test_a_forecast_continues_the_latest_ratio_and_survives_saving(result, tmp_path):
    cases = list(outbreak())
    for _ in range(3):
        cases.append(0.7 * OFFSPRING @ cases[:-31:-1] / OFFSPRING.sum())
    assert result.forecast(3)[0].tolist() == pytest.approx(cases[-3:], rel=0.1)
    mb.save_result(result, tmp_path)
    assert np.allclose(mb.load_result(tmp_path).forecast(3)[:2], result.forecast(3)[:2], rtol=1e-9)
    with pytest.raises(mb.InputError, match="'paper' knows no moving"):
        result.forecast(3, "paper")


@pytest.mark.parametrize("loss", [mb.ICLLLoss(), mb.ConditionalLoss()], ids=["mean", "conditional"])
def test_a_drifting_background_follows_a_wave(loss):
    rate = 200 * np.exp(np.sin(np.arange(80) / 10))
    model = mb.MBPP(mb.ExponentialKernel(0.0).freeze(), mb.Constant(), background=mb.Drift())
    path = mb.fit(model, np.random.default_rng(0).poisson(rate), loss, starts=1, tolerance=1e-6).trajectory()
    assert np.abs(path["background"] / rate - 1).mean() < 0.04
    assert (path["background_low"].lt(rate) & path["background_high"].gt(rate)).mean() > 0.85


def test_two_drifts_on_one_factor_are_refused():
    with pytest.raises(mb.InputError, match="two Drifts"):
        mb.MBPP(mb.ExponentialKernel(), mb.Constant(), branching=mb.Drift() * mb.Drift())


def test_the_report_leads_with_the_latest_ratio_and_plots_the_path_and_the_week(tmp_path):
    week = np.array([0.6, 1.0, 1.0, 1.2, 1.2, 1.0, 1.0])
    kernel = moving().kernel
    model = mb.MBPP(kernel, mb.SteadyPast(kernel), branching=mb.Drift(), reporting=Weekday())
    counts = np.rint(outbreak() * np.resize(week, 60))
    result = mb.fit(model, counts, mb.ConditionalLoss(), starts=1, tolerance=1e-5)
    reporting.write_report(result, tmp_path / "report.html")
    path, page = result.trajectory(), (tmp_path / "report.html").read_text("utf-8")
    assert f"At the end, each event directly triggers about {path['branching_ratio'].iloc[-1]:.2f}" in page
    assert 'alt="The branching ratio over time"' in page
    assert "Mean branching ratio" in page
    assert "Reports on this day" in page
    assert "branching_ratio is its mean" in result.summary()
    assert "endogenous_response" not in result.hip_measures

    lines = reporting.plot_trajectory(result, ax=Figure().add_subplot()).lines
    assert [list(line.get_ydata()) for line in lines[1:]] == [path["branching_ratio"].tolist(), [1, 1]]
    bars = reporting.plot_weekdays(result, ax=Figure().add_subplot()).patches
    factors = [factor.item() for factor in result.model.reporting.factors().values()]
    assert [1 + bar.get_height() for bar in bars] == pytest.approx(factors)
    assert np.argmin(factors) == np.argmin(week)


def test_a_joint_report_says_whose_path_it_shows(tmp_path):
    counts = np.random.default_rng(0).poisson(50, (2, 20))
    model = mb.MBPP(mb.LagKernel([1.0]), mb.Constant(), branching=mb.Drift())
    result = mb.fit(model, mb.Panel(counts, ids=["north", "south"]), mb.ConditionalLoss(), joint=True, starts=1)
    reporting.write_report(result, tmp_path / "report.html")
    assert "in the first series, north," in (tmp_path / "report.html").read_text("utf-8")
