"""The work of ``simulate``."""

import numpy as np
import pandas as pd

from torch_mbpp.config.commands import SimulateOptions
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import build_process
from torch_mbpp.errors import InputError
from torch_mbpp.simulation import Realisation, simulate
from torch_mbpp.workflows._job import Job, Outcome

_MOST_COUNTS = 50_000_000


def work(job: Job) -> Outcome:
    options = job.settings.group(SimulateOptions)
    recipe = ModelOptions(kernel=options.kernel, process=options.process, background=options.background)
    model = build_process(recipe).set(**options.parameters)
    edges = None if options.interval is None else _edges(options, options.interval)
    sample = simulate(model, options.end, options.series, seed=options.seed, max_events=options.max_events)
    events = sample.to_frame()
    tables = {"events.csv": events}
    if edges is not None:
        tables["counts.csv"] = _counts(sample, edges)
        tables["immigrant_times.csv"] = events.loc[events["immigrant"], ["id", "time"]]
    for name, table in tables.items():
        table.to_csv(job.folder.staging / name, index=False)

    values = ", ".join(f"{name} = {value.item():g}" for name, value in model.values().items())
    lines = [f"Simulated {len(events):,} events in {len(sample):,} series up to time {options.end:g}, with {values}."]
    if empty := len(sample) - events["id"].nunique():
        lines.append(f"{empty:,} series have no event, and so no row in events.csv.")
    return Outcome(sample, {}, [*lines, f"Made {', '.join(tables)}."])


def _edges(options: SimulateOptions, width: float) -> np.ndarray:
    count = round(options.end / width) if width > 0 and np.isfinite(options.end) else 0
    if count < 1 or not np.isclose(count * width, options.end):
        raise InputError(f"--interval {width:g} must divide --end {options.end:g} into whole intervals.")
    if count * options.series > _MOST_COUNTS:
        raise InputError(f"That is {count * options.series:,} counts; the limit is {_MOST_COUNTS:,}. Widen --interval.")
    return np.linspace(0, options.end, count + 1)


def _counts(sample: Realisation, edges: np.ndarray) -> pd.DataFrame:
    table = {"id": np.repeat(np.arange(len(sample)), len(edges) - 1), "time": np.tile(edges[1:].round(12), len(sample))}
    for name, part in (("count", "all"), ("immigrants", "immigrants"), ("offspring", "offspring")):
        table[name] = sample.counts(edges, part).flatten().long().numpy()  # type: ignore[arg-type]
    return pd.DataFrame(table)
