"""Checks of a fit to regions."""

import torch

from torch_mbpp.data import Batch
from torch_mbpp.processes.regions import Regions
from torch_mbpp.processes.regions.system import Filtered

_MOST_BEYOND, _MOST_TOGETHER, _MOST_MEMORY, _CHANCE = 0.05, 2.0, 0.1, 4.0


@torch.no_grad()
def doubts_about(model: Regions, batch: Batch, found: Filtered, converged: bool) -> list[str]:
    texts = [] if converged else ["The loss was still falling. Raise max_iterations, or freeze a parameter."]
    if (beyond := float(model.lag_masses(batch.edges[0, :2].diff()[0])[-1])) > _MOST_BEYOND:
        texts.append(
            f"{beyond:.0%} of the kernel lies beyond the {model.lags} lags that count. Raise lags; but so slow a "
            "kernel may stand in for a background that moves."
        )
    if len(unseen := (~batch.mask.any(1)).nonzero()):
        texts.append(f"{len(unseen):,} region(s), such as {model.ids[unseen[0, 0]]!r}, have no count to learn from.")
    errors = ((batch.counts - found.mean) / found.variance.sqrt() * batch.mask)[:, 1:]
    total = errors.square().sum()
    together = float(errors.sum(0).square().sum() / total)
    if together > max(_MOST_TOGETHER, 1 + _CHANCE * (2 / errors.shape[1]) ** 0.5):
        texts.append(
            f"The regions' surprises come together: their sum varies {together:.2g} times as much as it should. A "
            "common cause may pass for spread, and forecasts of totals are too narrow. Try harmonics or covariates."
        )
    products = errors[:, 1:] * errors[:, :-1]
    if products.sum().abs() > max(_MOST_MEMORY * total, _CHANCE * products.sum(0).norm()):
        texts.append(f"Successive surprises have a correlation of {products.sum() / total:.2f}: the model misses some.")
    return texts
