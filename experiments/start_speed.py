"""Whole commands on one short series, from the start of Python to the report, against an earlier commit."""

import compileall
import os
import resource
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch_mbpp
from experiments.runner import Run, shared_file

_PACKAGE = Path(torch_mbpp.__file__).parent


def cpu_seconds(home: Path, *words: str) -> float:
    """Of a fresh Python that finds the package, and keeps every compiled loop, in ``home``."""
    own = {"PYTHONPATH": str(home), "NUMBA_CACHE_DIR": str(home / "numba"), "OMP_NUM_THREADS": "1"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *words], cwd=home, env=os.environ | own, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def install(home: Path, commit: str | None) -> Path:
    """As pip leaves a package: with its bytecode, and no compiled loop."""
    home.mkdir()
    if commit is None:
        shutil.copytree(_PACKAGE, home / _PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    else:
        archive = ["git", "archive", f"--output={home / 'source.zip'}", commit, _PACKAGE.name]
        subprocess.run(archive, cwd=_PACKAGE.parent, check=True)
        shutil.unpack_archive(home / "source.zip", home)
    compileall.compile_dir(home, quiet=1)
    return home


def run(run: Run, data: str, release: str | None, commands: list[list[str]], repeats: int) -> None:
    """``commands`` pairs our flags with the release's. They take turns, so that both meet the same load."""
    fit = ["-m", "torch_mbpp", "fit", str(shared_file(data).resolve()), "--out", "run", "--overwrite"]

    def timed(ours: str, theirs: str) -> list[list[float]]:
        with TemporaryDirectory() as folder:
            sides = [(install(Path(folder, "ours"), None), ours)]
            sides += [(install(Path(folder, "theirs"), release), theirs)] if release else []
            return [[cpu_seconds(home, *fit, *flags.split()) for home, flags in sides] for _ in range(repeats)]

    rows = []
    for (flags, _), rounds in run.cells(timed, map(tuple, commands)).items():
        ours, theirs = (statistics.median(one[side] for one in rounds) for side in (0, -1))
        ratio = statistics.median(one[-1] / one[0] for one in rounds)
        rows.append([flags or "none", f"{rounds[0][0]:.1f}", f"{ours:.1f}", f"{theirs:.1f}", f"{ratio:.2f}×"])
    run.table(["Flags", "Our first run, CPU s", "Our median", f"That of {release or 'the same'}", "Ratio"], rows)
