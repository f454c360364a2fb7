import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torch_mbpp.networks import load_network
from torch_mbpp.training import NetworkModule
from torch_mbpp.workflows.synthetic import demo_panel

COLUMNS = "--time day --count views --exogenous shares"
TRAIN = f"train many.csv {COLUMNS} --train 30 --horizon 10 --epochs 2 --batch-size 16 --test 0.25"


@pytest.fixture
def many(mbpp):
    batch = demo_panel(40, days=40, seed=1).batch()
    table = pd.DataFrame(
        {
            "id": np.repeat([f"s{number:02d}" for number in range(40)], 40),
            "day": np.tile(np.arange(1, 41), 40),
            "views": batch.counts.flatten().long(),
            "shares": batch.drivers["shares"].counts.flatten().long(),
        }
    )
    table.to_csv("many.csv", index=False)
    return table


def table(run, name="forecast"):
    return pd.read_parquet(f"{run}/{name}.parquet")


def saved(run, *keys):
    content = torch.load(f"{run}/model.pt", weights_only=True)
    return {key: content[key] for key in keys}


def test_counts_after_the_cut_off_move_nothing_for_unseen_series(mbpp, many):
    mbpp(f"{TRAIN} --out a")
    tested = table("a", "parameters").query("split == 'test'").id
    assert len(tested) == 10
    many.loc[many.id.isin(tested) & (many.day > 30), "views"] += 10_000
    many.to_csv("many.csv", index=False)
    mbpp(f"{TRAIN} --out b")
    torch.testing.assert_close(*(saved(run, "weights", "calibrations") for run in "ab"), rtol=0, atol=0)

    videos = pd.read_csv("videos.csv", keep_default_na=False, dtype={"id": str})
    videos.assign(views=videos.views + 10_000 * (videos.day > 30)).to_csv("changed.csv", index=False)
    mbpp("forecast a videos.csv --out c --train 30")
    mbpp("forecast a changed.csv --out d --train 30")
    for first, second in ("ab", "cd"):
        assert table(first, "parameters").equals(table(second, "parameters"))
        for name in ("forecast", "totals"):
            one, other = table(first, name), table(second, name)
            assert one.columns[(one != other).any()].tolist() == ["observed"]


def test_the_folder_holds_what_repeats_and_applies_the_run(mbpp, many):
    assert "10 test series alone" in mbpp(f"{TRAIN} --out a")
    forecast, metrics = table("a"), json.loads(Path("a/metrics.json").read_text())
    assert metrics["scores"]["model"]["ape_series"] == metrics["scores"]["last_week"]["ape_series"] == 10
    assert {"kappa", "theta", "nu", "mu", "branching_ratio", "status"} <= set(table("a", "parameters"))
    assert len(forecast) == 400 and (forecast.q10 < forecast.q90).all()
    report, drawn = Path("a/report.html").read_text(), table("a", "parameters").set_index("id").split
    assert "It learnt from 26 series" in report and "season_strength" not in report
    assert {split for name, split in drawn.items() if f": {name}</b>" in report} == {"test"}
    mbpp("train --config a/config.yaml --out b")
    mbpp("forecast a --out c")
    assert table("b").equals(forecast) and table("c").equals(forecast)
    in_python = load_network("a").network(demo_panel(40, days=40, seed=1).batch(train=30, horizon=10))
    np.testing.assert_allclose(in_python.detach().flatten(), forecast.forecast)

    mbpp(["forecast", "a", "--out", "d", "--what-if", "{shares: {35: 100}}"])
    assert ((table("d").forecast > forecast.forecast) == (forecast.step >= 5)).all()
    many[many.day <= 30].to_csv("past.csv", index=False)
    printed = mbpp("forecast a past.csv --out e")
    assert "Filled missing driver values" in printed and "30 series have the id of one" in printed
    assert "unknown" in mbpp("forecast a --out f --future-drivers recent_mean")
    np.testing.assert_allclose(*(table(run)[["forecast", "q10", "q90"]] for run in "ef"))
    assert "reads the drivers" in mbpp("forecast a videos.csv --out g --count shares --exogenous views", 1)


def test_a_saved_model_imports_no_encoder_until_the_user_names_it(mbpp, many, monkeypatch):
    Path("own_encoder.py").write_text(
        "import torch\n"
        "class Last(torch.nn.Linear):\n"
        "    def __init__(self, width): super().__init__(3, width)\n"
        "    def forward(self, history): return super().forward(history.counts[:, -3:].log1p())\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    mbpp([*TRAIN.split(), "--out", "a", "--encoder", "{class_path: own_encoder.Last, init_args: {width: 4}}"])
    del sys.modules["own_encoder"]
    assert "not built in" in mbpp("forecast a --out b", 1)
    assert "Name that one" in mbpp("forecast a --out b --encoder WindowEncoder", 1)
    assert "own_encoder" not in sys.modules
    mbpp("forecast a --out b --encoder own_encoder.Last")
    assert table("b").equals(table("a"))


def test_other_intervals_than_those_of_training_are_refused(mbpp, many):
    for name, days in (("many", 1), ("weekly", 7)):
        dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(many.day * days, "D")
        many.assign(day=dates).to_csv(f"{name}.csv", index=False)
    mbpp(f"{TRAIN} --out a --epochs 1")
    assert load_network("a").network.season == 7 and "season_strength" in Path("a/report.html").read_text()
    assert "intervals of 24 hours, but these last 168" in mbpp("forecast a weekly.csv --out b", 1)


def test_a_resumed_run_ends_as_an_unbroken_one(mbpp, many, monkeypatch):
    mbpp(f"{TRAIN} --out a")
    step, steps = NetworkModule.training_step, []

    def interrupted(self, batch, index):
        steps.append(self.global_step)
        if len(steps) == 11:
            raise KeyboardInterrupt
        return step(self, batch, index)

    monkeypatch.setattr(NetworkModule, "training_step", interrupted)
    mbpp(f"{TRAIN} --out b", 130)
    assert "interrupted run had" in mbpp(f"{TRAIN} --out b --resume --encoder RecurrentEncoder", 1)
    mbpp(f"{TRAIN} --out b --resume")
    assert steps[11:] == list(range(8, 16))
    assert table("b").equals(table("a"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon 0", "Give --horizon"),
        ("--encoder no_such.Thing", "Cannot import"),
        ("--encoder pathlib.Path", "not a subclass"),
        ("--context 31", "Lower it"),
        ("--validation 0.9", "none to train on"),
    ],
)
def test_bad_settings_are_named_and_leave_no_folder(mbpp, many, flags, message):
    assert message in mbpp(f"{TRAIN} --out a {flags}", 1)
    assert not Path("a").exists()
