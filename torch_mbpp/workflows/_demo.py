"""The work of ``demo``."""

import numpy as np
import pandas as pd

from torch_mbpp.config.commands import DemoOptions
from torch_mbpp.config.settings import Settings
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.errors import InputError
from torch_mbpp.io.sources import read
from torch_mbpp.workflows._fit import fit_panel
from torch_mbpp.workflows._job import Job, Outcome
from torch_mbpp.workflows.synthetic import demo_panel

_DATA_FILE = "simulated.csv"
_FIT = {"id": ["id"], "time": ["day"], "count": "views", "exogenous": ["shares"], "unit": "day"}


def work(job: Job) -> Outcome | None:
    demo = job.settings.group(DemoOptions)
    if demo.series < 1 or demo.seed < 0:
        raise InputError(f"--series must be at least 1 and --seed at least 0, but got {demo.series} and {demo.seed}.")
    # The table is kept, as an example of the layout and so that config.yaml repeats the run as a fit.
    kept = {"out": job.settings["out"], "data": job.folder.path / _DATA_FILE if job.keeps_files else None}
    job.settings = Settings("fit", {**_FIT, **kept, "train": 90, "horizon": 30, "seed": demo.seed})

    simulated = demo_panel(demo.series, seed=demo.seed)
    batch = simulated.batch()
    days = batch.counts.shape[1]
    columns = {"views": batch.counts, "shares": batch.drivers["shares"].counts}  # type: ignore[union-attr]
    table = {"id": np.repeat(simulated.ids, days), "day": np.tile(np.arange(1, days + 1), len(simulated))}
    table |= {name: values.flatten().long().numpy() for name, values in columns.items()}
    pd.DataFrame(table).to_csv(job.folder.staging / _DATA_FILE, index=False)
    # Read back, so that a later forecast can tell that the file is what was fitted.
    panel = read(job.folder.staging / _DATA_FILE, job.settings.group(TableOptions))
    panel.description = simulated.description
    job.say(panel.description)
    return fit_panel(job, panel)
