"""A run touches only its own files, replaces them all or none, and works in any environment."""

import errno
import io
import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from lightning.pytorch.utilities import rank_zero_only

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.cli import main
from torch_mbpp.io.folder import RunFolder

QUICK = "--count views --loss icll --starts 1 --max-iterations 5"


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("torch_mbpp.reporting.page.write_page", lambda *arguments: None)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def publish(path, files, **options):
    with RunFolder(path, **options) as folder:
        for name, text in files.items():
            (folder.staging / name).write_bytes(text)
        folder.publish()


def test_the_users_files_survive_under_the_names_of_results(mbpp):
    Path("proj").mkdir()
    shutil.copy("videos.csv", "proj/totals.csv")
    Path("proj/forecast.csv").write_text("mine")
    Path("proj/config.yaml").write_text("seed: 3\n")
    mine = contents("proj")
    assert "already finished" not in mbpp(f"fit proj/totals.csv {QUICK} --out proj --resume")
    mbpp(f"fit proj/totals.csv {QUICK} --config proj/config.yaml --out proj --overwrite")
    assert "seed: 3" in Path("proj/config.used.yaml").read_text()
    said = mbpp(f"fit proj/totals.csv {QUICK} --horizon 2 --out proj --overwrite", 1)
    assert "forecast.csv has the name of a result" in said
    assert "Read " not in said
    assert mine.items() < contents("proj").items()


@pytest.mark.parametrize("spelling", ["sim/counts.csv", "sim/../sim/counts.csv", "link.csv", "linked/counts.csv"])
def test_a_result_that_is_an_input_is_kept(mbpp, spelling):
    mbpp("simulate --interval 5 --out sim")
    Path("link.csv").symlink_to("sim/counts.csv")
    Path("linked").symlink_to("sim")
    before = contents("sim")
    mbpp(f"fit {spelling} --count count --immigrant-times sim/immigrant_times.csv --starts 1 --out sim --overwrite")
    assert "counts.csv has the name" in mbpp("simulate --interval 2 --out sim --overwrite", 1)
    assert all(contents("sim")[name] == before[name] for name in ("counts.csv", "immigrant_times.csv"))


def test_a_forecast_keeps_the_data_that_its_saved_run_names(mbpp):
    mbpp("simulate --interval 5 --out sim")
    mbpp("fit sim/counts.csv --count count --loss icll --starts 1 --out run")
    mbpp("forecast run --horizon 2 --out sim --overwrite")
    assert {"counts.csv", "forecast.csv"} <= contents("sim").keys()


def test_any_name_is_owned_once_recorded_until_the_user_changes_it(tmp_path):
    publish(tmp_path, {"new.csv": b"1", "edited.csv": b"1"})
    (tmp_path / "edited.csv").write_bytes(b"mine")
    publish(tmp_path, {"other.csv": b"2"}, overwrite=True)
    assert contents(tmp_path) == {"edited.csv": b"mine", "other.csv": b"2"}
    with pytest.raises(mb.InputError, match="edited.csv.*--resume"):
        publish(tmp_path, {"edited.csv": b"3"}, overwrite=True)
    assert contents(tmp_path) == {"edited.csv": b"mine", "other.csv": b"2"}


def test_resume_knows_a_finished_run_from_another(mbpp):
    line = f"fit videos.csv {QUICK} --out run --resume"
    mbpp(line)
    assert "already finished" in mbpp(line)
    assert "already finished" in mbpp("fit --config run/config.yaml --out run --resume")
    assert "differs in kernel" in mbpp(f"{line} --kernel gamma", 1)
    assert "differs in command" in mbpp("simulate --out run --resume", 1)
    Path("videos.csv").write_text(Path("videos.csv").read_text() + "007,41,1,1\n")
    assert "differs in data" in mbpp(line, 1)


def test_a_run_without_a_record_is_resumed_and_overwritten(mbpp):
    line = f"fit videos.csv {QUICK} --out run"
    mbpp(f"{line} --horizon 2")
    Path("run/.run.json").unlink()
    Path("run/totals.csv").write_text("mine")
    assert "already holds a run" in mbpp(line, 1)
    assert "already finished" in mbpp(f"{line} --horizon 2 --resume")
    assert "differs in horizon" in mbpp(f"{line} --resume", 1)
    for other in (
        "forecast run --out more",
        "backtest videos.csv --count views --horizon 5 --train 35 --loss icll --starts 1 --out back",
    ):
        mbpp(other)
        Path(other.split()[-1], ".run.json").unlink()
        assert "already finished" in mbpp(f"{other} --resume")
        assert "differs in train" in mbpp(f"{other} --train 30 --resume", 1)
    mbpp(f"{line} --overwrite")
    assert not Path("run/forecast.csv").exists()
    assert Path("run/totals.csv").read_text() == "mine"


def test_a_file_that_is_held_open_leaves_the_earlier_run_and_the_new_results(mbpp, monkeypatch):
    mbpp("simulate --interval 5 --seed 1 --out expected")
    mbpp("simulate --interval 5 --out run")
    before, replace = contents("run"), Path.replace

    def held(self, target):
        if Path("run/events.csv") in (self, target):
            raise PermissionError(errno.EACCES, "In use")
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", held)
        said = mbpp("simulate --interval 5 --seed 1 --out run --overwrite", 1)
    assert "events.csv (In use)" in said
    assert "--resume" in said
    assert contents("run") == before
    assert "had finished" in mbpp("simulate --interval 5 --seed 1 --out run --resume")
    assert contents("run") == contents("expected")


@pytest.mark.parametrize("moves", range(5))
def test_a_kill_after_any_move_is_undone(tmp_path, monkeypatch, moves):
    old, new = {"a": b"1", "b": b"1"}, {"b": b"2", "c": b"2"}
    publish(tmp_path, old)
    replace, left = Path.replace, iter(range(moves))

    def dying(self, target):
        if next(left, None) is None:
            raise SystemExit
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", dying)
        publish(tmp_path, new, overwrite=True)
    with RunFolder(tmp_path, resume=True) as folder:
        assert contents(tmp_path) == old
        folder.move_in()
    assert contents(tmp_path) == new


def test_unrecorded_results_that_were_half_moved_in_are_completed(mbpp):
    mbpp("simulate --out run")
    whole, complete = contents("run"), Path("run/.unfinished/complete")
    complete.mkdir(parents=True)
    Path("run/.run.json").unlink()
    Path("run/config.yaml").rename(complete / "config.yaml")
    (complete / ".contents").write_text("events.csv\nconfig.yaml")
    mbpp("simulate --out run --resume")
    assert contents("run") == whole


@pytest.mark.parametrize("stray", ["SLURM_PROCID=1", "RANK=1", "LOCAL_RANK=1", "NODE_RANK=2", "SLURM_NTASKS=4"])
def test_stray_cluster_variables_leave_an_ordinary_fit_alone(mbpp, monkeypatch, stray):
    name, value = stray.split("=")
    monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    assert "Results are in" in mbpp(f"fit videos.csv {QUICK} --out run")
    assert {"parameters.csv", "log.csv"} <= contents("run").keys()
    assert os.environ[name] == value


def test_a_colon_in_the_folder_and_letters_that_the_terminal_lacks(mbpp, monkeypatch):
    pd.DataFrame({"id": "Łódź", "day": range(1, 21), "Případy": [3, 5, 4, 8] * 5}).to_csv("cz.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert main(["fit", "cz.csv", "--count", "Případy", "--starts", "1", "--out", "Łódź-01:43"]) == 0
    assert rb"\u0141" in sys.stdout.buffer.getvalue()
    assert pd.read_csv("Łódź-01:43/parameters.csv")["id"].tolist() == ["Łódź"]


@pytest.mark.parametrize(
    "line",
    [
        *(f"{command} videos.csv --horizon" for command in ("fit", "train", "backtest", "forecast")),
        "fit videos.csv --starts",
        "fit videos.csv --season",
        "demo --series",
        "simulate --series",
    ],
)
def test_a_huge_size_is_refused_with_its_limit(mbpp, line):
    assert "the limit is" in mbpp(f"{line} 1000000000 --out run", 1)


def test_a_huge_horizon_is_refused_in_python():
    result = mb.fit(mb.ExponentialKernel(), [3, 5, 4, 8] * 5, starts=1)
    for call in (lambda: result.forecast(10**9), lambda: workflows.fit(result.data, horizon=10**9)):
        with pytest.raises(mb.InputError, match="the limit is 100,000"):
            call()
