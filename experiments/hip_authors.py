"""HIP with SSE against the parameters that the authors' own code saved for the same videos."""

import pandas as pd
import torch

import torch_mbpp as mb
from experiments.active_data import TRAIN, videos
from experiments.runner import Run, shared_file


def run(run: Run, data: str, fits: str, count: int | None, seed: int) -> None:
    panel = videos(data, "shares", count)

    def compare() -> dict[str, float]:
        model = mb.MBPP(mb.PowerLawKernel(), mb.Augmented(["shares"]), "hip")
        ours = mb.fit(model, panel, mb.SSELoss(), train=TRAIN, seed=seed).loss
        saved = pd.read_csv(shared_file(fits), keep_default_na=False).set_index("YoutubeID").loc[panel.ids]
        ratio = ours / _authors_error(saved, panel.batch(train=TRAIN))
        return {"as_good": (ratio <= 1.001).double().mean().item(), "better": (ratio < 0.99).double().mean().item()}

    result = run.cells(compare, [()])[()]
    run.text(
        f"Of {len(panel):,} videos, {result['as_good']:.2%} have a training error at most 0.1% above that of the "
        f"authors' parameters, and {result['better']:.1%} have one more than 1% below it."
    )


def _authors_error(saved: pd.DataFrame, batch: mb.Batch) -> torch.Tensor:
    """HIP's recursion written out, since their parameters include c = 0 and θ = 0."""
    gamma, eta, mu, size, theta, c = (
        torch.tensor(saved[k].to_numpy()) for k in ("gamma", "eta", "mu", "C", "theta", "c")
    )
    weights = size[:, None] * (torch.arange(TRAIN - 1, 0, -1) + c[:, None]) ** (-1 - theta[:, None])
    views = mu[:, None] * mb.Driver("shares").counts(batch.edges, drivers=batch.drivers)
    views[:, 0] += gamma
    for day in range(1, TRAIN):
        views[:, day] += eta + (views[:, :day] * weights[:, -day:]).sum(1)
    return (views - batch.counts).square().sum(1)
