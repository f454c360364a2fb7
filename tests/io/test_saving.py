import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from tests.components import DensityOnlyKernel, assert_close
from torch_mbpp.cli import main
from torch_mbpp.data.fingerprint import fingerprint
from torch_mbpp.exogenous import SteadyPast
from torch_mbpp.io import load_result, save_result
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.saved_result import _PANEL
from torch_mbpp.io.tables import read_table
from torch_mbpp.reporting import load_run, write_report


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("data") / "views.csv"
    shares = random.poisson(random.gamma(1, 5, (3, 30)))
    truth = mb.MBPP(mb.ExponentialKernel(0.5, 0.8), mb.Augmented(["shares"], 0.0, 4.0, 3.0))
    views = random.poisson(truth(range(31), drivers={"shares": shares}).detach()) * np.array([[1], [1], [0]])
    days = np.tile(pd.date_range("2024-03-01", periods=30), 3)
    frame = pd.DataFrame({"id": np.repeat(list("abc"), 30), "day": days, "views": views.flat, "shares": shares.flat})
    frame.assign(views=frame["views"].mask(frame.index == 7)).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def panel(table):
    return read_table(table, count="views", exogenous=["shares"])


def composed():
    kernel = mb.ExponentialKernel(theta=0.8, frozen=["theta"], bounds={"kappa": (0.1, 0.9)})
    return mb.MBPP(kernel, mb.Scaled(mb.Driver("shares")) + mb.Constant() + SteadyPast(kernel))


@pytest.fixture(scope="module")
def result(panel):
    return mb.fit(composed(), panel, mb.NegativeBinomialLoss(half_life=40), train=24, starts=2)


def assert_same_tables(opened, result):
    pd.testing.assert_frame_equal(opened.to_frame(), result.to_frame(), rtol=1e-6)
    pd.testing.assert_frame_equal(opened.checks(), result.checks(), rtol=1e-6)


def test_a_composed_result_opens_whole(result, tmp_path):
    save_result(result, tmp_path / "saved")
    opened = load_result(tmp_path / "saved")
    assert (opened.status[2], opened.train, opened.iterations.tolist()) == ("no_data", 24, result.iterations.tolist())
    assert vars(opened.data).keys() == set(_PANEL)
    assert fingerprint(opened.data) == fingerprint(result.data)
    assert_same_tables(opened, result)
    assert_close(opened.forecast(4), result.forecast(4))
    assert_close(opened.quantiles(2), result.quantiles(2), rtol=1e-6)
    for name, one in (("then", result), ("now", opened)):
        write_report(one, tmp_path / name)
    assert (tmp_path / "now").read_text() == (tmp_path / "then").read_text()
    assert load_run(tmp_path / "saved").status == result.status


@pytest.mark.parametrize("rows", [{"joint": True}, {"groups": ["x", "y", "x"]}])
def test_joint_and_grouped_fits_keep_their_rows(rows, panel, tmp_path):
    result = mb.fit(composed(), panel, train=24, starts=2, **rows)
    save_result(result, tmp_path)
    assert_same_tables(load_result(tmp_path), result)
    assert_close(load_result(tmp_path).forecast(3), result.forecast(3))


def test_a_pooled_fit_with_a_prior_keeps_its_intervals(panel, tmp_path):
    model = mb.MBPP(mb.ExponentialKernel(), mb.Scaled(mb.Driver("shares")) + mb.Constant())
    model.share_across_series("theta").pool_across_series("kappa").set_prior("theta", {"gamma": [4, 5]})
    result = mb.fit(model, panel, starts=2)
    save_result(result, tmp_path)
    assert_same_tables(load_result(tmp_path), result)
    assert load_result(tmp_path).pooling["kappa"].spread == pytest.approx(result.pooling["kappa"].spread)


def test_event_times_and_their_immigrants_are_kept(tmp_path):
    times = np.random.default_rng(1).uniform(0, 20, 40)
    result = mb.fit(mb.ExponentialKernel(), mb.Panel.from_events(times, 20, immigrants=mb.MultiImpulse([0, 4, 9])))
    save_result(result, tmp_path)
    assert load_result(tmp_path).data.scenario == "B"
    assert_same_tables(load_result(tmp_path), result)


def test_data_that_were_left_out_are_asked_for(result, panel, tmp_path):
    save_result(result, tmp_path, with_data=False)
    with pytest.raises(mb.InputError, match="Pass them as data="):
        load_result(tmp_path)
    assert_same_tables(load_result(tmp_path, panel), result)


def test_other_data_get_forecasts_but_no_standard_errors(panel, table, tmp_path):
    pd.read_csv(table).groupby("id").head(24).to_csv(tmp_path / "early.csv", index=False)
    early = mb.fit(composed(), read_table(tmp_path / "early.csv", count="views", exogenous=["shares"]), starts=2)
    save_result(early, tmp_path)
    later, drivers = load_result(tmp_path, panel.select([1])), mb.forecasting.FutureDrivers("zero")
    expected = mb.forecasting.forecast(early.model.given(rows=[1]), drivers.batch(panel, [1], horizon=2))
    assert_close(later.forecast(2, drivers=drivers), expected)
    for refused in (later.to_frame, later.summary, later.checks, lambda: save_result(later, tmp_path / "again")):
        with pytest.raises(mb.InputError, match="opened on other data"):
            refused()


@pytest.mark.parametrize("with_data", [True, False])
def test_the_command_forecasts_from_a_saved_result(with_data, result, table, tmp_path):
    save_result(result, tmp_path / "saved", with_data=with_data)
    data = [] if with_data else [str(table), "--count", "views", "--exogenous", "shares", "--train", "24"]
    assert main(["forecast", str(tmp_path / "saved"), *data, "--horizon", "2", "--out", str(tmp_path / "out")]) == 0
    assert_close(pd.read_parquet(tmp_path / "out/forecast.parquet")["forecast"], result.forecast(2).flatten(), 1e-6)


def test_a_users_code_is_asked_for_and_checked(tmp_path):
    model = mb.MBPP(DensityOnlyKernel(kappa=0.5, delay=1.0).freeze(), mb.Scaled(mb.Function(torch.sqrt)))
    result = mb.fit(model, [1, 3, 4, 7, 6, 9], starts=1)
    save_result(result, tmp_path)
    with pytest.raises(mb.InputError, match=r"sqrt \(the function of Function\)"):
        load_result(tmp_path, classes=[DensityOnlyKernel])
    assert_close(load_result(tmp_path, classes=[DensityOnlyKernel, torch.sqrt]).forecast(2), result.forecast(2))
    with pytest.warns(mb.MBPPWarning, match="another loss than when it was saved"):
        load_result(tmp_path, classes={"DensityOnlyKernel": DensityOnlyKernel, "sqrt": torch.log1p})


class Forgetful(mb.Exogenous):
    domains = {"level": mb.Amplitude()}  # noqa: RUF012

    def __init__(self, power=1):
        super().__init__(level=1.0)
        self.shape = lambda t: (1 + t) ** power

    def _rate(self, t, level):
        return level * self.shape(t)


def test_a_model_that_would_open_as_another_is_not_saved(tmp_path):
    result = mb.fit(mb.MBPP(mb.ExponentialKernel().freeze(), Forgetful(power=2)), [1, 3, 9, 17], starts=1)
    with pytest.raises(mb.InputError, match="built again, it gives another loss"):
        save_result(result, tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_nothing_is_replaced_unasked(result, tmp_path):
    save_result(result, tmp_path)
    with pytest.raises(mb.InputError, match="overwrite=True"):
        save_result(result, tmp_path)
    save_result(result, tmp_path, overwrite=True)
    with pytest.raises(mb.InputError, match="Cannot write"):
        save_result(result, tmp_path / "model.pt")
    with RunFolder(tmp_path) as folder:
        (folder.staging / "parameters.csv").touch()
        folder.publish()
    with pytest.raises(mb.InputError, match="holds a run"):
        save_result(result, tmp_path, overwrite=True)
