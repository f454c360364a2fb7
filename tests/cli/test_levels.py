"""Quantiles, thresholds and the table for a hub, for every kind of forecast."""

import numpy as np
import pandas as pd
import pytest

from torch_mbpp import workflows
from torch_mbpp.errors import DataWarning, InputError

USUAL = ["q05", "q10", "q25", "q50", "q75", "q90", "q95"]
HUB = [0.01, 0.025, *np.round(np.arange(0.05, 0.96, 0.05), 2), 0.975, 0.99]
WEEKS = pd.date_range("2023-01-07", periods=30, freq="7D")
QUICK = {"id": "place", "time": "date", "horizon": 3}
FIT = QUICK | {"count": "cases", "loss": "conditional", "forecast": "paths", "starts": 1}


@pytest.fixture
def weekly():
    counts = np.random.default_rng(0).poisson(20, (2, 60))
    return pd.DataFrame(
        {"place": np.repeat(["01", "02"], 30), "date": np.tile(WEEKS, 2), "cases": counts[0], "deaths": counts[1]}
    )


def test_the_hub_table_is_dated_as_the_input_is(weekly, tmp_path):
    run = workflows.fit(weekly, **FIT, train=26, levels="hub", out=tmp_path)
    hub = pd.read_csv(tmp_path / "hub.csv", dtype={"location": str})
    assert ",".join(hub) == "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    assert set(zip(hub.reference_date, hub.target, hub.output_type, strict=True)) == {
        ("2023-07-08", "cases", "quantile")
    }
    assert hub.location.tolist() == ["01"] * 69 + ["02"] * 69
    assert hub.target_end_date[::23].tolist() == ["2023-07-08", "2023-07-15", "2023-07-22"] * 2
    assert hub.horizon[::23].tolist() == [0, 1, 2] * 2
    assert hub.output_type_id.tolist() == HUB * 6
    expected = run.result.predictive(3).counts.numpy()
    assert (
        hub.value.tolist() == np.quantile(expected, HUB, 1, method="inverted_cdf").transpose(1, 2, 0).ravel().tolist()
    )


def test_chances_come_from_the_paths_and_a_later_forecast_keeps_the_choices(weekly, tmp_path):
    weekly.to_csv(tmp_path / "data.csv", index=False)
    run = workflows.fit(tmp_path / "data.csv", **FIT, levels=[0.975, 0.1], threshold=22, out=tmp_path / "run")
    above = run.result.predictive(3).counts.numpy() > 22
    assert list(run.table("forecast"))[6:] == [*USUAL, "q97.5", "chance_above"]
    np.testing.assert_allclose(run.table("forecast").chance_above, above.mean(1).ravel())
    np.testing.assert_allclose(run.table("totals").chance_any_step_above, above.any(2).mean(1))
    pd.testing.assert_frame_equal(workflows.forecast(tmp_path / "run").table("forecast"), run.table("forecast"))
    assert list(workflows.forecast(tmp_path / "run", levels=[], threshold=None).table("totals"))[4:] == USUAL


@pytest.mark.filterwarnings("ignore::torch_mbpp.errors.MBPPWarning")
@pytest.mark.parametrize("kind", ["calibrated", "streams", "regions", "events", "network"])
def test_every_kind_of_forecast_has_levels_and_chances_that_agree(weekly, tmp_path, kind):
    asked, call, data = QUICK | {"levels": "hub", "threshold": 20}, workflows.fit, weekly
    if kind == "regions":
        (tmp_path / "borders.csv").write_text("from,to\n01,02\n02,01\n")
        asked |= {"count": "cases", "neighbours": tmp_path / "borders.csv", "max_iterations": 3, "train": 27}
    elif kind == "events":
        seconds = np.sort(np.random.default_rng(0).uniform(0, 5 * 86400, 100))
        data = pd.DataFrame({"place": "01", "date": WEEKS[0] + pd.to_timedelta(seconds, "s")})
        asked |= {"events": True, "unit": "day", "starts": 1}
    elif kind == "network":
        call, data = workflows.train, pd.concat(weekly.assign(place=weekly.place + k) for k in "abcdef")
        asked |= {"count": "cases", "epochs": 1}
    elif kind == "streams":
        asked |= {"streams": ["cases", "deaths"], "starts": 1, "max_iterations": 10}
    else:
        asked |= FIT | {"forecast": "model"}
    run = call(data, **asked)
    if kind == "regions":
        back = workflows.backtest(data, **asked, baselines="flat")
        pd.testing.assert_frame_equal(back.table("hub"), run.table("hub"))
        assert back.metrics["scores"]["model"]["wis"] == pytest.approx(run.metrics["proper_scores"]["model"]["wis"])
    forecast, hub = run.table("forecast"), run.table("hub")
    values = hub.value.to_numpy().reshape(len(forecast), 23)
    assert values[:, 11].tolist() == forecast.q50.tolist()
    assert set(hub.target) == {"streams": {"cases", "deaths"}, "events": {"count"}}.get(kind, {"cases"})
    np.testing.assert_allclose(forecast.chance_above, (values[:, 2:-2].round() > 20).sum(1) / 20 + 0.025, atol=0.075)
    assert (run.table("totals").chance_any_step_above >= forecast.chance_above.to_numpy().reshape(-1, 3).max(1)).all()


def test_series_that_end_apart_are_warned_of(weekly):
    with pytest.warns(DataWarning, match="reference_date"):
        hub = workflows.fit(weekly[:-1], **FIT, levels="hub").table("hub")
    assert (hub.target_end_date == hub.reference_date + pd.to_timedelta(7 * hub.horizon, "D")).all()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"levels": "hub", "time": "week"}, "not dates"),
        ({"levels": [90]}, "from 0.002 to 0.998"),
        ({"levels": "hubs"}, "levels"),
        ({"threshold": -1}, "0 or more"),
    ],
)
def test_bad_requests_are_refused(weekly, asked, message):
    with pytest.raises(InputError, match=message):
        workflows.fit(weekly.assign(week=np.tile(range(30), 2)), **FIT | asked)
