"""R over time for many regions by command, against a loop of EpiEstim. That needs ``Rscript`` and the package."""

import resource
import shlex
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from experiments.moving_ratio import epiestim
from experiments.runner import Run, shared_file
from experiments.start_speed import cpu_seconds, install
from torch_mbpp.io.tables import read_table

_IDS = ["Country/Region", "Province/State"]


def run(run: Run, data: str, flags: str, regions: int | None, days: int | None, peer: bool) -> None:
    """Both sides include starting up, reading and writing. Ours starts without any compiled loop."""

    def timed() -> list[float]:
        table = pd.read_csv(shared_file(data)).iloc[:regions, : days and 4 + days]
        counts = read_table(table, id=_IDS, cumulative=True, corrections="revise").batch().counts.numpy()
        with TemporaryDirectory() as folder:
            table.to_csv(Path(folder, "cases.csv"), index=False)
            reading = ["../cases.csv", "--id", *_IDS, "--cumulative", "--corrections", "revise", "--out", "run"]
            home = install(Path(folder, "ours"), None)
            ours = cpu_seconds(home, "-m", "torch_mbpp", "fit", *reading, *shlex.split(flags))
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        if peer:
            epiestim(counts.round())
        return [*counts.shape, ours, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before]

    ((series, length, ours, theirs),) = run.cells(timed, [()]).values()
    beside = {"EpiEstim": f"{theirs:.0f}", "Ours over EpiEstim's": f"{ours / theirs:.1f}×"} if peer else {}
    run.table(["Regions", "Days", "Ours, CPU s", *beside], [[series, length, f"{ours:.0f}", *beside.values()]])
