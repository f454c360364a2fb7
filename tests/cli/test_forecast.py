import json
import shutil
from pathlib import Path

import pandas as pd
import torch
import yaml

import torch_mbpp as mb
from tests.components import assert_close
from torch_mbpp.io.tables import read_table

COLUMNS = "--id id --time day --count views --exogenous shares"
FIT = f"fit videos.csv {COLUMNS} --train 30 --horizon 10 --starts 2"


def table(folder, name="forecast"):
    return pd.read_parquet(f"{folder}/{name}.parquet")


def videos():
    return pd.read_csv("videos.csv", dtype={"id": str}, keep_default_na=False)


def test_the_default_says_what_it_chose_and_its_config_repeats_it(mbpp):
    said, chosen = mbpp(f"{FIT} --out run"), json.loads(Path("run/metrics.json").read_text())["blend"]
    assert "no estimate of the branching ratio" in said and chosen["in_words"] in said
    assert "The forecast blends" in Path("run/report.html").read_text(encoding="utf-8")
    config = yaml.safe_load(Path("run/config.yaml").read_text(encoding="utf-8"))
    assert (config["loss"], config["loss_options"]["half_life"], config["forecast"]) == ("gamma", 14, "paths")
    mbpp("fit --config run/config.yaml --out again")
    pd.testing.assert_frame_equal(table("run"), table("again"))

    panel = read_table("videos.csv", id="id", time="day", count="views", exogenous="shares")
    result = mb.fit(mb.ExponentialKernel(), panel, mb.GammaLoss(half_life=14), train=30, starts=2).blended(10)
    assert_close(table("run")["q90"], result.quantiles(10, "paths", levels=[0.9]).flatten(), 1e-6)
    assert_close(table("run", "totals")["q10"], result.total_quantiles(10, "paths", levels=[0.1])[:, 0], 1e-6)


def test_counts_after_the_cut_off_move_nothing(mbpp):
    def outputs(out, flags=""):
        mbpp(f"{FIT} {flags} --out {out}")
        tables = [table(out, name).drop(columns="observed") for name in ("forecast", "totals")]
        return *tables, table(out, "parameters"), Path(out, "config.yaml").read_text(encoding="utf-8")

    def same(first, second):
        return all(a.equals(b) for a, b in zip(first[:3], second[:3], strict=True)) and first[3] == second[3]

    unknown, data = "--future-drivers recent_mean", videos()
    before, blind = outputs("a"), outputs("b", unknown)
    data.loc[data["day"] > 30, "views"] = 10**7
    data.to_csv("videos.csv", index=False)
    assert same(before, outputs("c"))
    data.loc[data["day"] > 30, "shares"] = 999
    data.to_csv("videos.csv", index=False)
    assert same(blind, outputs("d", unknown))
    assert not same(before, outputs("e"))


def test_a_saved_fit_forecasts_without_fitting_again(mbpp, monkeypatch):
    mbpp(f"{FIT} --out run")
    assert torch.load("run/model.pt", weights_only=True)["format_version"] == 2
    with monkeypatch.context() as without_a_solver:
        without_a_solver.delattr("torch_mbpp.fitting.fitter.Fitter.solve")
        mbpp("forecast run --out longer --horizon 25")
    first_ten = table("longer").query("step <= 10").reset_index(drop=True)
    # The point forecast ranks the paths by their totals over the whole horizon.
    pd.testing.assert_frame_equal(first_ten.drop(columns="forecast"), table("run").drop(columns="forecast"), rtol=1e-6)

    videos().query("id == 'NA'").to_csv("one.csv", index=False)
    assert "4 fitted series are not in these data" in mbpp("forecast run one.csv --out new --forecast robust")
    panel = read_table("one.csv", id="id", time="day", count="views", exogenous="shares")
    saved = mb.reporting.load_run("run")
    expected = mb.forecasting.forecast(
        saved.model.given(rows=[saved.ids.index("NA")]), panel.batch(horizon=10), "robust"
    )
    assert_close(table("new")["forecast"], expected[0])
    assert table("new")["time"].tolist() == list(range(41, 51))

    mbpp(["forecast", "run", "--out", "more", "--what-if", "{shares: {35: 100}}"])
    gain = (table("more")["q50"] - table("run")["q50"]).groupby(table("run")["step"]).sum()
    assert gain[:4].abs().max() < 1e-6 < 100 < gain[5]
    assert "shares +100 in interval 35" in json.loads(Path("more/metrics.json").read_text())["future_drivers"]
    mbpp("forecast --config more/config.yaml --out again")
    pd.testing.assert_frame_equal(table("more"), table("again"))


def test_data_that_do_not_match_the_fit_are_refused(mbpp):
    mbpp(f"fit videos.csv {COLUMNS} --loss negative_binomial --starts 1 --out run")
    assert "Give --horizon" in mbpp("forecast run --out a", 1)
    assert "calibrate them now" in mbpp("forecast run --horizon 3 --out ok")
    assert "would be replaced" in mbpp("forecast run --out run --overwrite", 1)
    videos().query("day > 30").to_csv("late.csv", index=False)
    assert "starts at another time" in mbpp("forecast run late.csv --origin 30 --horizon 3 --out a", 1)
    videos().replace({"NA": "new"}).to_csv("videos.csv", index=False)
    assert "'new'" in mbpp("forecast run videos.csv --horizon 3 --out a", 1)
    assert "no longer reads" in mbpp("forecast run --horizon 3 --out a", 1)
    shutil.move("videos.csv", "moved.csv")
    assert "Give the file as DATA" in mbpp("forecast run --horizon 3 --out a", 1)


def test_a_backtest_scores_every_method_at_every_origin(mbpp):
    mbpp(f"backtest videos.csv {COLUMNS} --train 20 --horizon 10 --starts 2 --out back")
    scores = table("back", "backtest")
    assert scores.groupby(["origin", "method"]).size().tolist() == [5] * 10
    assert not scores.isna().any(axis=None)
    mbpp(f"{FIT} --out run")
    metrics, last = json.loads(Path("run/metrics.json").read_text()), scores.query("origin == 30 and method == 'model'")
    assert_close(last["smape"].mean(), metrics["scores"]["model"]["smape_mean"], 1e-6)
    assert_close(last["coverage"].mean(), metrics["intervals"]["coverage_80"])
    assert "Lower --horizon" in mbpp(f"backtest videos.csv {COLUMNS} --horizon 39 --out a", 1)
