"""One real cascade, forecast from its first hours to the end of its record."""

import warnings

import numpy as np

import torch_mbpp as mb
from experiments.runner import Run, shared_file
from torch_mbpp.config import model_and_loss


def run(run: Run, data: str, hours: list[float], models: dict[str, dict], starts: int) -> None:
    seconds, followers = np.loadtxt(shared_file(data), skiprows=1).T
    times = seconds / 3600

    def forecast(name: str, end: float) -> list[str]:
        seen = times <= end
        panel = mb.Panel.from_events(times[seen], end, marks=followers[seen])
        with warnings.catch_warnings():
            # The record is in whole seconds, as the manual says.
            warnings.filterwarnings("ignore", ".*share their time")
            result = mb.fit(model_and_loss(panel, background="none", **models[name])[0], panel, starts=starts)
        paths = mb.SamplePaths(result.event_paths(1, times[-1] - end).transpose(0, 1))
        by_end = seen.sum() + paths.total_quantiles((0.5, 0.1, 0.9))[0]
        final = result.final_size().loc[0, ["q50", "q10", "q90"]]
        spans = ("{:,.0f} ({:,.0f} to {:,.0f})".format(*sizes) for sizes in (by_end, final))
        return [name, f"{end:g}", f"{seen.sum():,}", f"{result.parameters['beta'].item():.2f}", *spans]

    rows = run.cells(forecast, [(name, end) for name in models for end in hours])
    run.text(f"The record ends after {times[-1]:.0f} hours, with {len(times):,} events. Medians and 80% intervals:")
    run.table(["Model", "Hours seen", "Events seen", "β", "By the record's end", "Final size"], rows.values())
