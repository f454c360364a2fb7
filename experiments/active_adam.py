"""Adam, from the shipped LightningCLI config, against the second-order fit: the deviance reached on ACTIVE."""

import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch.cli import LightningCLI

import torch_mbpp as mb
from experiments.active_data import TRAIN, videos
from experiments.runner import Run
from torch_mbpp.errors import MBPPWarning
from torch_mbpp.training import MBPPDataModule, MBPPModule


def run(run: Run, data: str, config: str, count: int, epochs: int | None) -> None:
    panel, settings = videos(data, "shares", count), yaml.safe_load((Path(__file__).parents[1] / config).read_text())
    del settings["data"]
    settings["trainer"] |= {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    settings["trainer"] |= {"max_epochs": epochs} if epochs else {}

    def compare(settings_used: str) -> dict[str, Any]:
        cli = LightningCLI(MBPPModule, args=settings, run=False, save_config_callback=None)
        started = time.process_time()
        cli.trainer.fit(cli.model, MBPPDataModule(panel, TRAIN))
        seconds = time.process_time() - started
        best = mb.fit(mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"])), panel, mb.ICLLLoss(), train=TRAIN)
        with warnings.catch_warnings(action="ignore", category=MBPPWarning):  # The statuses are reported.
            result = cli.model.result()
        counts = panel.batch(train=TRAIN).counts
        saturated = (counts - torch.xlogy(counts, counts)).sum(1)
        ratio = (result.loss - saturated) / (best.loss - saturated)
        within = [(ratio <= 1 + margin).double().mean().item() for margin in (0.001, 0.01, 0.1)]
        return {"within": within, "seconds": seconds, "statuses": dict(Counter(result.status))}

    (found,) = run.cells(compare, [(yaml.safe_dump(settings),)]).values()
    run.text(f"{len(panel):,} videos, days 1 to {TRAIN}. Adam's statuses: {found['statuses']}.")
    run.table(
        ["Within 0.1% of the deviance", "Within 1%", "Within 10%", "Adam, CPU s"],
        [[*(f"{share:.1%}" for share in found["within"]), f"{found['seconds']:.1f}"]],
    )
