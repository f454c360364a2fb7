"""``mbpp demo``."""

from pathlib import Path

import numpy as np
import pandas as pd

from torch_mbpp.cli.commands import DemoOptions
from torch_mbpp.cli.fit import fit_into
from torch_mbpp.cli.parsing import Settings
from torch_mbpp.config.options import FitOptions, ModelOptions, OutputOptions
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.sources import read
from torch_mbpp.workflows.synthetic import demo_panel

_DATA_FILE = "simulated.csv"


def run(settings: Settings) -> None:
    demo, output = settings.group(DemoOptions), settings.group(OutputOptions)
    if demo.series < 1 or demo.seed < 0:
        raise InputError(f"--series must be at least 1 and --seed at least 0, but got {demo.series} and {demo.seed}.")

    layout = TableOptions(id=["id"], time=["day"], count="views", exogenous=["shares"], unit="day")

    def simulate(folder: RunFolder) -> Panel:
        # The table is kept, as an example of the layout and so that config.yaml repeats the run.
        panel = demo_panel(demo.series, seed=demo.seed)
        batch = panel.batch()
        days = batch.counts.shape[1]
        columns = {"views": batch.counts, "shares": batch.drivers["shares"].counts}  # type: ignore[union-attr]
        table = {"id": np.repeat(panel.ids, days), "day": np.tile(np.arange(1, days + 1), len(panel))}
        table |= {name: values.flatten().long().numpy() for name, values in columns.items()}
        pd.DataFrame(table).to_csv(folder.staging / _DATA_FILE, index=False)
        # Read back, so that mbpp forecast can tell that the file is what was fitted.
        saved = read(folder.staging / _DATA_FILE, layout)
        saved.description = panel.description
        return saved

    fitting = FitOptions(train=90, horizon=30, seed=demo.seed)
    fit_into(output, simulate, Path(str(output.out)) / _DATA_FILE, layout, ModelOptions(), fitting)
