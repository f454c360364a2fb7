import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import torch_mbpp as mb
from torch_mbpp.io.tables import read_table
from torch_mbpp.reporting import load_run

FIT = "fit videos.csv --id id --time day --count views --exogenous shares --train 30 --horizon 5 --loss icll"
IDS = ["007", "NA", "-dash", "=1+1", "é"]


def test_the_run_folder_holds_what_python_computes(mbpp):
    printed = mbpp(f"{FIT} --forecast paper --out run")
    panel = read_table("videos.csv", id="id", time="day", count="views", exogenous="shares")
    result = mb.fit(mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"])), panel, train=30)

    parameters = pd.read_parquet("run/parameters.parquet")
    assert sorted(parameters["id"]) == sorted(IDS)
    pd.testing.assert_frame_equal(parameters, result.to_frame(), check_dtype=False)
    ahead, past = pd.read_parquet("run/forecast.parquet"), pd.read_parquet("run/fitted.parquet")
    assert ahead["forecast"].to_numpy() == pytest.approx(result.forecast(5, "paper").flatten().numpy())
    assert past["fitted"].to_numpy() == pytest.approx(result.fitted().flatten().numpy())
    assert ahead["step"].tolist() == [1, 2, 3, 4, 5] * 5
    table = pd.read_csv("videos.csv", keep_default_na=False, dtype={"id": str}).set_index(["id", "day"])["views"]
    for frame in (ahead, past):
        assert frame["observed"].tolist() == table[list(zip(frame["id"], frame["time"], strict=True))].tolist()

    scores = json.loads(Path("run/metrics.json").read_text())["scores"]
    assert scores["last_week"] == pytest.approx(result.score(5)["last_week"])
    assert "repeat last week" in printed
    assert not any(line.lstrip('"')[0] in "=-" for line in Path("run/parameters.csv").read_text().splitlines())

    saved = load_run("run")
    assert (saved.ids, saved.status) == (result.ids, result.status)
    torch.testing.assert_close(saved.model.values(), result.parameters)


def test_the_saved_config_repeats_the_run_and_flags_win_over_it(mbpp):
    mbpp([*FIT.split(), "--seed", "3", "--bounds", "{kappa: [0, 0.4]}", "--out", "first"])
    assert pd.read_csv("first/parameters.csv")["kappa"].max() == pytest.approx(0.4)
    assert "auto" not in yaml.safe_load(Path("first/config.yaml").read_text()).values()
    mbpp("fit --config first/config.yaml --out second")
    assert Path("first/forecast.csv").read_bytes() == Path("second/forecast.csv").read_bytes()
    mbpp("fit --horizon 2 --config first/config.yaml --out third")
    assert pd.read_csv("third/forecast.csv")["step"].max() == 2


def test_an_earlier_run_is_replaced_only_when_asked_and_only_by_a_finished_one(mbpp):
    mbpp(f"{FIT} --out run")
    Path("run/notes.txt").write_text("mine")
    before = Path("run/parameters.csv").read_bytes()
    assert "--overwrite" in mbpp(f"{FIT} --out run", 1)
    mbpp(f"{FIT} --kernel square --overwrite --out run", 1)
    assert Path("run/parameters.csv").read_bytes() == before
    mbpp(f"{FIT} --horizon 0 --train 20 --overwrite --out run")
    assert Path("run/parameters.csv").read_bytes() != before
    assert not Path("run/forecast.csv").exists()
    assert Path("run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--kernel square", "Unknown kernel 'square'. Choose one of ['exponential'"),
        ("--kernel power_law --method closed_form", "method='volterra'"),
        ("--loss l1", "Unknown loss 'l1'"),
        ("--starts 0", "starts must be a whole number of at least 1, but got 0"),
        ("--train -3", "train must be"),
        ("--train many", "train"),
        ("--frozen theta", "theta is frozen but has no value"),
        ("--count likes", "likes"),
        ("--colour red", "--colour"),
        ("--trainer.speed 3", "unknown key 'speed'"),
        ("--trainer.accelerator abacus", "abacus"),
        ("--config absent.yaml", "absent.yaml"),
    ],
)
def test_a_bad_flag_is_named_and_leaves_no_folder(mbpp, extra, message):
    assert message in mbpp(f"{FIT} {extra} --out run", 1)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kernal: rayleigh", "unknown key 'kernal'. Did you mean 'kernel'?"),
        ("seed: 1\nseed: 2", "'seed' is given twice"),
        ("starts: ten", "starts"),
        ("starts: [", "not valid YAML"),
    ],
)
def test_a_bad_config_is_named(mbpp, text, message):
    Path("bad.yaml").write_text(text)
    assert message in mbpp(f"{FIT} --config bad.yaml --out run", 1)


def test_the_trainer_section_reaches_lightning(mbpp):
    Path("short.yaml").write_text("trainer:\n  max_steps: 1\nbatch_size: 2\ntolerance: 1e-8\nexogenous: shares\n")
    assert "Only 2 of 5 series are fitted" in mbpp(f"{FIT} --config short.yaml --out run", 1)


def test_demo_says_that_it_is_simulated_and_its_config_runs_again(mbpp):
    assert "Simulated data" in mbpp("demo --series 12 --out demo")
    mbpp("fit --config demo/config.yaml --out again")
    assert Path("demo/forecast.csv").read_bytes() == Path("again/forecast.csv").read_bytes()


def test_the_active_config_runs_on_original_records(mbpp, shared):
    config = Path(__file__).parents[2] / "configs/active.yaml"
    printed = mbpp(["fit", str(shared / "data/active/original-records.json"), "--config", str(config), "--out", "run"])
    assert "0 in training, 2 in the horizon" in printed
    assert pd.read_parquet("run/forecast.parquet")["forecast"].notna().sum() == 60


def test_help_loads_no_heavy_library():
    script = "import sys; from torch_mbpp.cli import main; main(['fit', '--help']); print(list(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--exogenous" in printed
    assert not any(f"'{name}'" in printed for name in ("torch", "lightning", "pandas", "numpy"))
