"""The README's picture: the forecast of the ACTIVE video whose error is the median one."""

from matplotlib.figure import Figure

import torch_mbpp as mb
from experiments.active_data import HORIZON, TRAIN, videos
from experiments.runner import Run
from torch_mbpp.config.options import ModelOptions
from torch_mbpp.config.recipes import build, resolve, resolve_rule
from torch_mbpp.forecasting import smape
from torch_mbpp.reporting import plot_forecast


def run(run: Run, data: str, driver: str, count: int) -> None:
    panel = videos(data, driver, count)
    # The model and rule that `mbpp fit --horizon` chooses by itself.
    task = build(resolve(ModelOptions(), panel, HORIZON)[0], panel.driver_names, panel.separable)
    rule = resolve_rule("auto", ModelOptions(), HORIZON)
    result = mb.fit(task.model, panel, task.loss, train=TRAIN).blended(HORIZON)
    errors = smape(result.forecast(HORIZON, rule), panel.batch(train=TRAIN, horizon=HORIZON).ahead.observed)
    error, position = errors.nanmedian(0)
    name = panel.ids[int(position)]

    figure = Figure(figsize=(7.5, 3.3), layout="constrained")
    axes = plot_forecast(result, name, horizon=HORIZON, rule=rule, ax=figure.add_subplot())
    title = f"Of {len(panel):,} YouTube videos, the one with the median forecast error ({name})"
    axes.set_title(title, pad=20, fontsize="medium")
    axes.set_ylabel(axes.get_ylabel().replace("count", "views"))
    axes.spines[["top", "right"]].set_visible(False)
    run.figure(figure, "forecast")
    run.text(f"Video {name} has the median sMAPE, {error:.1f}. Its {driver} are known over the horizon.")
