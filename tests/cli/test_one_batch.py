"""A fit of one batch does without Lightning, and leaves the files that Lightning would."""

import errno
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyarrow.parquet
import pytest
import torch

from torch_mbpp.fitting.fitter import Fitter
from torch_mbpp.training import MBPPModule

FIT = "fit videos.csv --count views --exogenous shares --train 30 --loss icll --starts 2"
LIGHTNINGS_OWN = {"pytorch-lightning_version", "loops", "callbacks", "optimizer_states"}


def plain(value):
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items() if key not in LIGHTNINGS_OWN}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if isinstance(value, torch.Tensor) else value


def test_its_tables_log_and_checkpoint_are_those_of_a_trainer(mbpp):
    mbpp(f"{FIT} --horizon 5 --out alone")
    mbpp(f"{FIT} --horizon 5 --out trainer --trainer.devices 1")
    for name in ("parameters.csv", "forecast.csv", "log.csv"):
        ours, theirs = (pd.read_csv(f"{folder}/{name}") for folder in ("alone", "trainer"))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)
    ours, theirs = (torch.load(f"{folder}/checkpoint.ckpt", weights_only=True) for folder in ("alone", "trainer"))
    assert "loops" in theirs.keys() - ours.keys()
    assert plain(ours) == plain(theirs)
    loaded = MBPPModule.load_from_checkpoint("alone/checkpoint.ckpt").model.branching_ratio
    assert loaded.tolist() == pytest.approx(pd.read_csv("trainer/parameters.csv")["branching_ratio"].tolist())


def test_it_resumes_without_fitting_again(mbpp, monkeypatch):
    def full(*arguments, **named):
        raise OSError(errno.ENOSPC, "No space left")

    mbpp(f"{FIT} --out unbroken")
    with monkeypatch.context() as patch:
        patch.setattr(pyarrow.parquet.ParquetWriter, "write_table", full)
        mbpp(f"{FIT} --out run", 1)
    assert "seed" in mbpp(f"{FIT} --out run --resume --seed 1", 1)
    monkeypatch.delattr(Fitter, "_solve")
    mbpp(f"{FIT} --out run --resume")
    assert Path("run/parameters.csv").read_bytes() == Path("unbroken/parameters.csv").read_bytes()


def test_it_loads_no_library_that_it_does_not_need(mbpp):
    program = "import sys; from torch_mbpp.cli import main; assert main() == 0; print(*sys.modules)"
    line = "fit videos.csv --count views --exogenous shares --horizon 3 --starts 2 --out run"
    said = subprocess.check_output([sys.executable, "-c", program, *line.split()], text=True)
    assert not {"lightning", "numba", "scipy", "sympy", "torch._dynamo", "matplotlib.pyplot"} & set(said.split())
