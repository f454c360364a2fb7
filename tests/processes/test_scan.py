"""The traced loops: their arithmetic against SciPy's, their reading of arrays, and the fused score against autograd."""

import numpy as np
import pytest
import torch
from scipy import special

import torch_mbpp as mb
from tests.components import assert_close, driver_counts
from tests.processes.test_filter import everything
from torch_mbpp._core import fused
from torch_mbpp._core.fused import program
from torch_mbpp._core.fused.scan import Scan
from torch_mbpp._core.numerics.derivatives import row_gradients
from torch_mbpp.losses.conditional import expansion
from torch_mbpp.processes.filter import Filter, recursion


def functions(_, carried, x):
    return carried, [x.log(), (x + 1).lgamma(), x.log().exp(), (0 - x).exp()]


def weighted_sum(_, carried, x, factor):
    return [carried[0] + factor * x], [carried[0]]


@pytest.mark.parametrize("haste", [0, 10**9])
def test_the_functions_of_lanes_are_scipy_s(haste, monkeypatch):
    monkeypatch.setattr(program, "STEPS_IN_HASTE", haste)
    x, found = np.append(np.geomspace(1e-200, 1e12, 999), np.nan).reshape(5, -1), np.empty((4, 5, 200))
    Scan(functions, None, np.zeros((5, 1)), {"x": x}, found).run(np.zeros(5, int), np.full(5, 200))
    assert found[:2] == pytest.approx(np.stack([np.log(x), special.gammaln(x + 1)]), 1e-13, 1e-12, nan_ok=True)
    assert found[2:] == pytest.approx(np.stack([x, np.exp(-x)]), 1e-12, 1e-300, nan_ok=True)


def test_each_row_runs_its_own_stretch_of_arrays_that_are_read_in_place():
    generator, found = np.random.default_rng(0), np.full((1, 6, 9), -1.0)
    x, factor, kind = generator.random((18, 3)).T[:, ::-2], generator.random((6, 4)), generator.integers(4, size=(1, 9))
    begins, ends = np.array([0, 2, 9, 0, 5, 1]), np.array([9, 4, 9, 0, 50, 8])
    scan = Scan(weighted_sum, None, np.zeros((6, 1)), {"x": x}, found, {"factor": factor}, kind)
    scan.run(begins, ends)
    live = (np.arange(9) >= begins[:, None]) & (np.arange(9) < ends[:, None])
    terms = np.tile(x, (2, 1)) * factor[:, kind[0]] * live
    assert scan[:][0] == pytest.approx(terms.sum(1))
    assert found[0] == pytest.approx(np.where(live, terms.cumsum(1) - terms, -1))


@pytest.mark.parametrize(("steps", "kinds"), [(8, 4), (9, 3)])
def test_a_scan_refuses_arrays_that_it_would_overrun(steps, kinds):
    inputs, tables, kind = {"x": np.ones((1, steps))}, {"factor": np.ones((1, kinds))}, np.full((1, 9), 3)
    with pytest.raises(ValueError, match="A scan of 9 steps"):
        Scan(weighted_sum, None, np.zeros((1, 1)), inputs, np.empty((1, 1, 9)), tables, kind)


def plain():
    batch = mb.Panel([driver_counts(30) * 5, driver_counts(27, 1)], drivers={"x": driver_counts(30, 2)}).batch()
    weights = torch.linspace(0, 2, 30, dtype=torch.float64).expand(2, -1)
    return mb.MBPP(mb.ExponentialKernel(0.6, 0.4), mb.Augmented(["x"])).on(batch), batch.replace(weights=weights)


@pytest.mark.parametrize("case", [plain, lambda: everything("exponential")])
def test_the_fused_score_is_autograd_s_and_its_information_that_of_differences(case):
    model, batch = case()
    names = [name for name in model.values() if not name.startswith("bend")][:7]
    leaves = [model.values()[name].detach().repeat(2).requires_grad_() for name in names]
    leaves.append(torch.full_like(leaves[0], 0.3).requires_grad_())
    run = Filter(model.given(parameters=dict(zip(names, leaves, strict=False))), batch, dispersion=leaves[-1])
    with fused.enabled(True):
        value, gradient, information = run.scored(leaves)
    mean, variance = (part[:, batch.grid.lead :].where(batch.mask, 1) for part in recursion.moments(run.system()))
    law = mb.observations.GeneralisedPoisson(mean, variance.maximum(mean))
    expected = (law.log_prob(batch.counts) * batch.effective_weights).sum(1)
    assert_close(value, expected, 1e-10)
    assert_close(gradient, row_gradients(expected, leaves), 1e-4, 1e-5)
    unfused = expansion(*(part[..., batch.grid.lead :] for part in run.linearised(leaves)), batch)
    assert_close(information, unfused.curvature, 1e-3, 1e-5)
