"""The short ways to a sandwich's filling, against autograd."""

import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import assert_close, driver_counts
from torch_mbpp.fitting._score_variance import hawkes_variance
from torch_mbpp.fitting.task import Task
from torch_mbpp.losses import Objective


def gappy_batch():
    counts = [driver_counts(length, length) * 9 - 9 for length in (30, 7)]
    counts[0][3] = np.nan
    return mb.Panel(counts, drivers={"x": driver_counts(30)}).batch()


@pytest.mark.parametrize("kappa", [0.0, 0.6, 1.3])
def test_the_closed_form_carries_surprises_as_a_backward_pass_does(kappa, monkeypatch):
    batch = gappy_batch()
    model = mb.MBPP(mb.ExponentialKernel(kappa, [0.8, 3.0]), mb.Augmented(["x"])).on(batch)
    seeds = torch.randn(3, 2, 30, generator=torch.Generator().manual_seed(0), dtype=torch.float64) * batch.mask
    found = hawkes_variance(model, batch, seeds, False)
    monkeypatch.setattr(mb.MBPP, "has_fast_paths", False)
    assert_close(found, hawkes_variance(model, batch, seeds, False), 1e-10)


@pytest.mark.parametrize("loss", [mb.ICLLLoss(), mb.SSELoss(), mb.EndogenousGammaLoss(half_life=5)])
def test_scores_through_the_mean_are_those_of_autograd(loss):
    batch, values = gappy_batch(), {"kappa": [0.6, 0.2], "theta": [0.8, 3.0], "mu": [2.0, 5.0]}
    leaves = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values.values()]
    task = Task(mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["x"])), loss).on(batch)
    model = task.at(dict(zip(values, leaves, strict=True))).model
    assert_close(
        loss.interval_scores(model, batch, leaves), Objective.interval_scores(loss, model, batch, leaves), 1e-10
    )
