"""Sample paths of one stream's model, continued from the observed counts."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mbpp._core.tensors import resize_time
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError
from torch_mbpp.observations import GeneralisedPoisson
from torch_mbpp.processes import MBPP, Process
from torch_mbpp.processes.filter import Filter
from torch_mbpp.processes.filter.carried import Carried
from torch_mbpp.processes.filter.dice import Dice
from torch_mbpp.processes.filter.sampling import Drifting, sample_reports
from torch_mbpp.processes.mbpp import APPROXIMATE_METHODS

USUAL_FREEDOM = 8.0


@torch.no_grad()
def continued(
    run: Filter,
    paths: int,
    seed: int,
    copies: int = 1,
    leeway: float = 0.0,
    evidence: Tensor | None = None,
    freedom: Tensor | float = USUAL_FREEDOM,
) -> Tensor:
    """``(series, paths, horizon)``, on the CPU.

    Args:
        run: Its batch has a horizon, and holds each series ``copies`` times running, each with other parameters.
        paths: They take turns among a series' copies.
        seed: With a series' row in its panel, it decides the draws.
        copies: The first has the fitted parameters.
        leeway: A copy is left out if its log-likelihood is lower than the first's by more.
        evidence: Of a shared drift at each copy's parameters, as in the system, in place of the batch's.
        freedom: The degrees of freedom of a drift's shocks, for all series or for each.
    """
    check_exact(run.model)
    batch, whole = run.batch, run.batch.through_horizon()
    system = replace(run, model=run.model.on(whole), batch=whole).system()
    if evidence is not None:
        system = replace(system, evidence=pad(resize_time(evidence, whole.counts.shape[1]), (whole.grid.lead, 0)))
    past = Carried.until(system, batch.lengths + batch.grid.lead)
    fits = _log_likelihoods(past, batch.to("cpu")).view(-1, copies)
    is_kept = (fits >= fits[:, :1] - leeway) | (torch.arange(copies) == 0)
    turns = torch.arange(paths) % is_kept.sum(1, keepdim=True)
    sources = is_kept.argsort(dim=1, descending=True, stable=True).gather(1, turns)
    sources += copies * torch.arange(len(sources))[:, None]
    edges = (batch.starts[:, None] + batch.ahead.edges)[::copies].cpu()
    ticks = (edges[:, 1:] / edges.diff().mean(1, keepdim=True)).round().long()
    dice = Dice(seed, batch.rows[::copies], paths)
    drifting = Drifting(ticks, torch.as_tensor(freedom).expand(len(ticks)))
    return sample_reports(system, past, sources, torch.ones_like(ticks, dtype=torch.bool), dice, drifting)


def check_exact(model: Process) -> None:
    if isinstance(model, MBPP) and model.method in APPROXIMATE_METHODS:
        raise InputError(f"Paths are of the exact process, not method={model.method!r}. Use the forecast rule 'model'.")


def _log_likelihoods(past: Carried, batch: Batch) -> Tensor:
    mean, variance = past.moments[..., batch.grid.lead : batch.grid.size].where(batch.mask, 1)
    law = GeneralisedPoisson(mean, variance.maximum(mean))
    return (law.log_prob(batch.counts) * batch.effective_weights).sum(1)
