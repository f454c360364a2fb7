"""ACTIVE's views forecast with the shares unknown: as two coupled streams, and as one."""

import time
from typing import Any

import torch_mbpp as mb
from experiments.active_data import HORIZON, videos
from experiments.runner import Run
from torch_mbpp.config import model_and_loss
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import resolve_rule
from torch_mbpp.forecasting import last_week, score


def run(run: Run, data: str, count: int, train: int, starts: int, coupled: list[dict], single: list[dict]) -> None:
    """``coupled`` and ``single`` are the options of each model."""
    driven = videos(data, "shares", count)
    counts = {"views": driven.storage.counts, "shares": driven.storage.drivers["shares"]}
    streams = mb.Panel.from_streams({name: mb.Panel(own, ids=driven.ids) for name, own in counts.items()})
    batch = driven.batch(train=train, horizon=HORIZON)

    def scores(forecast: Any) -> list[str]:
        found = score({"": forecast}, batch.ahead.observed)[""]
        return [f"{found['ape_mean'] or 0:.2f}", f"{found['smape_mean']:.1f}", str(found["smape_series"])]

    def model(is_coupled: bool, place: int) -> list[str]:
        panel, options = (streams, coupled[place]) if is_coupled else (driven, single[place])
        started, (process, loss) = time.process_time(), model_and_loss(panel, HORIZON, **options)
        result = mb.fit(process, panel, loss, train=train, starts=starts)
        rule = resolve_rule("auto", ModelOptions(**options, blend="off"), HORIZON, panel)
        forecast = result.forecast(HORIZON, rule, drivers=mb.FutureDrivers("recent_mean"))
        kind, seconds = "coupled" if is_coupled else "one stream", time.process_time() - started
        return [f"{kind} {options}", *scores(forecast[:, 0, :HORIZON] if is_coupled else forecast), f"{seconds:.0f}"]

    keys = [*((True, place) for place in range(len(coupled))), *((False, place) for place in range(len(single)))]
    rows = [*run.cells(model, keys).values(), ["last week", *scores(last_week(batch)), "0"]]
    run.table(["model", "APE", "sMAPE", "videos", "CPU s"], rows)
