"""Python calls beside the commands that they stand for."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.config import model_and_loss
from torch_mbpp.io.tables import read_table

COLUMNS = {"time": "day", "count": "views", "exogenous": "shares"}
FLAGS = "--time day --count views --exogenous shares"


def videos():
    return pd.read_csv("videos.csv", dtype={"id": str}, keep_default_na=False)


def test_a_call_gives_what_its_command_does_from_a_file_a_frame_or_a_panel(mbpp):
    printed = mbpp(f"fit videos.csv {FLAGS} --train 30 --horizon 5 --starts 2 --out command")
    Path("some.yaml").write_text("train: 30\nhorizon: 9\n")
    options = {"config": "some.yaml", "horizon": np.int64(5), "starts": 2}
    run = workflows.fit(Path("videos.csv"), **COLUMNS, **options, out=Path("call"))
    assert repr(run) == printed.strip().replace("in command.", "in call.")
    for name in ("config.yaml", "metrics.json", "parameters.csv", "totals.csv"):
        assert Path("call", name).read_bytes() == Path("command", name).read_bytes()
    assert (run.folder, run.config["loss"], run.metrics["series"]) == (Path("call"), "gamma", 5)

    files = set(Path().rglob("*"))
    for other in (
        workflows.fit(videos(), **COLUMNS, **options),
        workflows.fit(read_table("videos.csv", **COLUMNS), **options),
    ):
        pd.testing.assert_frame_equal(other.table("forecast"), run.table("forecast"))
        torch.testing.assert_close(other.result.parameters, run.result.parameters)
    assert set(Path().rglob("*")) == files

    finished = workflows.fit("videos.csv", **COLUMNS, **options, out="call", resume=True)
    assert (finished.result, finished.metrics) == (None, run.metrics)
    pd.testing.assert_frame_equal(workflows.forecast("call").table("forecast"), run.table("forecast"))


def test_a_run_on_a_frame_forecasts_once_it_is_given_again_or_saved_with_its_data(mbpp):
    run = workflows.fit(videos(), **COLUMNS, train=30, horizon=3, starts=1, out="run")
    with pytest.raises(mb.InputError, match="given in Python"):
        workflows.forecast("run")
    pd.testing.assert_frame_equal(workflows.forecast("run", videos(), train=30).table("totals"), run.table("totals"))
    mb.io.save_result(run.result, "saved")
    again = workflows.forecast("saved", horizon=3, forecast="paths")
    pd.testing.assert_frame_equal(again.table("totals"), run.table("totals"))


def test_auto_gives_one_branching_ratio_by_every_way_in(mbpp):
    truth = {"kappa": 0.6, "theta": 0.8, "nu": 2}
    workflows.simulate(parameters=truth, end=1000, interval=1).table("counts")[["time", "count"]].to_csv(
        "steady.csv", index=False
    )
    mbpp("fit steady.csv --starts 3 --out run")
    by_command, panel = pd.read_csv("run/parameters.csv").iloc[0], read_table("steady.csv")
    assert by_command["kappa_low"] < 0.6 < by_command["kappa_high"] < by_command["kappa_low"] + 0.25
    model, loss = model_and_loss(panel)
    for result in (
        mb.fit(mb.ExponentialKernel(), pd.read_csv("steady.csv"), "auto", starts=3),
        mb.fit(model, panel, loss, starts=3),
    ):
        assert result.branching_ratio.item() == pytest.approx(by_command["kappa"], rel=1e-9)


def test_a_backtest_is_the_same_by_command_by_call_and_from_modules(mbpp):
    mbpp(f"backtest videos.csv {FLAGS} --origins 30 --horizon 5 --baselines last_week --starts 1 --out run")
    options = {"origins": [30], "horizon": 5, "baselines": ["last_week"], "starts": 1}
    panel = read_table("videos.csv", **COLUMNS)
    by_modules = mb.backtest(mb.ExponentialKernel(), panel, "auto", rule="auto", **options)
    for scores in (workflows.backtest(panel, **options).result.scores, by_modules.scores):
        pd.testing.assert_frame_equal(scores, pd.read_parquet("run/backtest.parquet"), check_dtype=False)


def test_training_leaves_the_callers_random_numbers_alone(mbpp):
    before = torch.random.get_rng_state()
    run = workflows.train("videos.csv", **COLUMNS, train=30, horizon=4, epochs=1, batch_size=4)
    assert torch.equal(before, torch.random.get_rng_state())
    batch = read_table("videos.csv", **COLUMNS).batch(train=30, horizon=4)
    np.testing.assert_allclose(run.result.network(batch).detach().flatten(), run.table("forecast")["forecast"])


def test_a_setting_at_its_default_overrides_a_saved_run_and_a_config(mbpp):
    data = videos()
    data.assign(shares=data["shares"].mask(data["day"] > 30)).to_csv("gaps.csv", index=False)
    fit = f"fit gaps.csv {FLAGS} --train 30 --horizon 5 --loss icll --starts 1"
    mbpp(f"{fit} --missing-drivers zero --out zero")
    mbpp(f"{fit} --out mean")
    mbpp("forecast zero --missing-drivers recent_mean --out overridden")
    zero, mean, overridden = (pd.read_csv(f"{run}/forecast.csv")["forecast"] for run in ("zero", "mean", "overridden"))
    assert overridden.tolist() == pytest.approx(mean.tolist()) != zero.tolist()

    data.assign(views=data.groupby("id")["views"].cumsum()).to_csv("totals.csv", index=False)
    run = workflows.fit("totals.csv", **COLUMNS, cumulative=True, train=30, horizon=5, loss="icll", starts=1, out="run")
    mbpp("forecast run videos.csv --train 30 --no-cumulative --out plain")
    pd.testing.assert_frame_equal(pd.read_parquet("plain/forecast.parquet"), run.table("forecast"))


def test_a_flag_changes_one_entry_of_a_section_in_the_config(mbpp):
    Path("some.yaml").write_text("parameters: {kappa: 0.25, nu: 3}\n")
    assert "kappa = 0.25, theta = 1, gamma = 0, nu = 2" in mbpp("simulate --config some.yaml --parameters.nu 2 --out a")
    assert "already finished" in mbpp("simulate --config a/config.yaml --out a --resume")


@pytest.mark.parametrize(
    ("line", "idle"),
    [
        ("fit events.csv --events --end 30 --train 10", ["train"]),
        (
            "fit counts.parquet --separator ; --future-drivers zero --forecast paper --timezone UTC --method volterra",
            ["separator", "future-drivers", "forecast", "timezone", "method"],
        ),
    ],
)
def test_an_option_without_effect_warns_and_the_saved_config_does_not(mbpp, line, idle):
    run = workflows.simulate(end=30, interval=1)
    run.table("events")[["time"]].to_csv("events.csv", index=False)
    run.table("counts")[["time", "count"]].to_parquet("counts.parquet")
    printed = mbpp(f"{line} --starts 1 --out run")
    assert [text.split()[1][2:] for text in printed.splitlines() if "has no effect" in text] == idle
    assert "has no effect" not in mbpp("fit --config run/config.yaml --out again")
    assert Path("run/parameters.csv").read_bytes() == Path("again/parameters.csv").read_bytes()
    assert yaml.safe_load(Path("run/config.yaml").read_bytes())["train"] is None


def test_an_argument_without_effect_warns():
    counts, kernel = mb.Panel([3, 5, 4, 6, 2, 7]), mb.ExponentialKernel()
    window = {"origins": [4], "horizon": 1, "baselines": [], "starts": 1}
    for name, call in {
        "train": lambda: mb.fit(kernel, mb.Panel.from_events([1.0, 2.5, 3.0], 4), train=2, starts=1),
        "season": lambda: mb.backtest(kernel, counts, season=3, **window),
        "drivers": lambda: mb.backtest(kernel, counts, drivers=mb.FutureDrivers("zero"), **window),
        "--count": lambda: workflows.fit(counts, count="y", starts=1),
        "resume": lambda: workflows.simulate(resume=True),
    }.items():
        with pytest.warns(mb.MBPPWarning, match=f"^{name} has no effect"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizn": 3}, "unknown key 'horizn'. Did you mean 'horizon'"),
        ({"starts": "ten"}, "starts"),
        ({"loss": mb.ICLLLoss()}, "not a ICLLLoss"),
        ({"data": None}, "DATA is missing"),
    ],
)
def test_a_bad_keyword_is_named(options, message):
    with pytest.raises(mb.InputError, match=message):
        workflows.fit(**{"data": mb.Panel([1, 2, 3])} | options)


def test_fitting_in_python_loads_no_heavy_library():
    script = "import sys, torch_mbpp as mb; mb.fit(mb.ExponentialKernel(), [3, 5, 4], 'auto'); print(list(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert not any(f"'{name}'" in printed for name in ("lightning", "pandas", "matplotlib"))
