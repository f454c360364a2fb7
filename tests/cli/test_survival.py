"""Runs that are killed, share a folder, lose their disk, or span processes."""

import errno
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pyarrow.parquet
import pytest
import torch

from torch_mbpp.fitting.fitter import Fitter

FIT = "fit videos.csv --count views --exogenous shares --train 30 --horizon 5 --loss icll --starts 2 --batch-size 1"
TABLES = ("parameters.parquet", "forecast.parquet", "fitted.parquet")
# The third batch waits, so that the signal arrives at a known place.
STALLING = """
import pathlib, sys, time
from torch_mbpp.cli import main
from torch_mbpp.fitting.fitter import Fitter
solve = Fitter._solve
def stalling(self, task, batch, members):
    if batch.rows[0] == 2:
        pathlib.Path("stalled").touch()
        time.sleep(120)
    return solve(self, task, batch, members)
Fitter._solve = stalling
sys.exit(main())
"""


def assert_same_tables(first, second):
    for name in TABLES:
        pd.testing.assert_frame_equal(
            pd.read_parquet(f"{first}/{name}"), pd.read_parquet(f"{second}/{name}"), check_exact=True
        )


@pytest.mark.parametrize(
    ("stop", "status"),
    [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)],
    ids=["kill", "ctrl-c", "term"],
)
def test_a_killed_run_resumes_to_the_same_tables_and_repeats_no_batch(mbpp, monkeypatch, stop, status):
    mbpp(f"{FIT} --out unbroken")
    command = [sys.executable, "-c", STALLING, *FIT.split(), "--out", "run"]
    # A shell starts background jobs with Ctrl-C ignored, which the child would inherit.
    listening = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **listening) as process:
        while not Path("stalled").exists() and process.poll() is None:
            time.sleep(0.05)
        assert "Another run is writing" in mbpp(f"{FIT} --out run --resume", 1)
        process.send_signal(stop)
        said = process.communicate()[1]
    assert "Traceback" not in said
    assert stop == signal.SIGKILL or "--resume" in said
    assert process.returncode == status
    assert not Path("run/parameters.parquet").exists()

    assert "--resume" in mbpp(f"{FIT} --out run", 1)
    assert "seed" in mbpp(f"{FIT} --out run --resume --seed 1", 1)
    assert "loss" in mbpp(f"{FIT} --out run --resume --loss-options.eps 0.1", 1)
    original = Path("videos.csv").read_bytes()
    pd.read_csv("videos.csv", dtype={"id": str}, keep_default_na=False).eval("views = views + 1").to_csv(
        "videos.csv", index=False
    )
    assert "changed since" in mbpp(f"{FIT} --out run --resume", 1)
    Path("videos.csv").write_bytes(original)

    fitted, solve = [], Fitter._solve
    spy = lambda s, t, b, m: (fitted.extend(b.rows.tolist()) if b.counts.shape[1] == 30 else 0) or solve(s, t, b, m)  # noqa: E731
    monkeypatch.setattr(Fitter, "_solve", spy)
    mbpp(f"{FIT} --out run --resume")
    assert fitted == [2, 3, 4]
    assert_same_tables("run", "unbroken")
    assert "already finished" in mbpp(f"{FIT} --out run --resume")


def test_a_full_disk_leaves_the_earlier_run_whole_and_the_fit_resumable(mbpp, monkeypatch):
    mbpp(f"{FIT} --out run")
    before = {name: Path("run", name).read_bytes() for name in TABLES}

    def full(*arguments, **named):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(pyarrow.parquet.ParquetWriter, "write_table", full)
        said = mbpp(f"{FIT} --train 20 --out run --overwrite", 1)
    assert re.search(r"staging.\w+\.(csv|parquet) \(No space left.*--resume", said)
    assert before == {name: Path("run", name).read_bytes() for name in TABLES}
    mbpp(f"{FIT} --train 20 --out run --resume")
    assert pd.read_parquet("run/fitted.parquet")["time"].max() == 20


def test_an_unwritable_folder_is_found_before_the_data_are_read(mbpp):
    printed = mbpp(f"{FIT} --out videos.csv/run", 1)
    assert "Cannot write to videos.csv/run" in printed
    assert "Read " not in printed


def test_a_damaged_checkpoint_is_named(mbpp):
    mbpp(f"{FIT} --out run --trainer.max_steps 1", 1)
    Path("run/.unfinished/checkpoint.ckpt").write_bytes(b"rot")
    assert "checkpoint.ckpt is damaged" in mbpp(f"{FIT} --out run --resume", 1)


@pytest.mark.skipif(not torch.distributed.is_available(), reason="This build of torch has no distributed support.")
@pytest.mark.parametrize(
    ("launcher", "rows"), [("torchrun", 200), ("lightning", 40)], ids=["five-series", "one-series"]
)
def test_two_processes_give_the_tables_of_one(mbpp, launcher, rows):
    lines = Path("videos.csv").read_text(encoding="utf-8").splitlines(keepends=True)
    Path("videos.csv").write_text("".join(lines[: rows + 1]), encoding="utf-8")
    mbpp(f"{FIT} --out one")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    start = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}", "-m"]
    words = [*FIT.split(), "--out", "two", "--trainer", "{accelerator: cpu, devices: 2, strategy: ddp}"]
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    command = [sys.executable, "-m", *(start if launcher == "torchrun" else []), "torch_mbpp", *words]
    done = subprocess.run(command, env=os.environ | loopback, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Results are in") == 1
    assert_same_tables("one", "two")
