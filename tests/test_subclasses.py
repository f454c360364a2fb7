"""A subclass that changes the mathematics loses every fast path that was written for its parent."""

import numpy as np
import pytest
import torch

import torch_mbpp as mb
from tests.components import KERNELS, DensityOnlyKernel, assert_close
from torch_mbpp._core import fused

EDGES = np.arange(31.0)


@pytest.fixture(params=[False, True], ids=["torch", "compiled"])
def either_path(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(fused, "LEAST_WORK", 0)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_with_another_density_inherits_no_formula(name):
    class Other(type(KERNELS[name]())):
        def _density(self, t, **values):
            return 0.6 * t / 1.5**2 * torch.exp(-t / 1.5)

    kernel, same = KERNELS[name](), DensityOnlyKernel(kappa=0.6, delay=1.5)
    kernel.__class__ = Other
    assert kernel.branching_ratio.item() == pytest.approx(0.6)
    assert_close(*(mb.MBPP(k, mb.Constant(2.0))(EDGES) for k in (kernel, same)))
    assert_close(*(mb.simulate(mb.Hawkes(k, mb.Constant(2.0)), 10).times[0] for k in (kernel, same)))


def test_a_subclass_that_leaves_the_density_alone_keeps_the_closed_form():
    class Named(mb.ExponentialKernel):
        label = "mine"

    assert mb.MBPP(Named(), mb.Constant()).method == "closed_form"


def test_an_exogenous_function_with_another_rate_is_integrated_afresh():
    class Ramp(mb.Constant):
        def _rate(self, t, rate):
            return rate * t

    assert_close(Ramp(rate=2.0).counts([0, 1, 2]), [1.0, 3.0])
    assert mb.MBPP(mb.ExponentialKernel(), Ramp()).method == "volterra"


def without_offspring(process=mb.MBPP):
    return process(mb.ExponentialKernel(kappa=0.0).freeze(), mb.Constant())


@pytest.mark.parametrize("parent", [mb.ICLLLoss, mb.SSELoss, mb.GammaLoss, mb.ConditionalLoss, mb.PPLLLoss])
def test_a_fit_minimises_an_overridden_objective(parent, either_path):
    class Pinned(parent):
        def _objective(self, model, batch):
            return super()._objective(model, batch) + 1e6 * (model.exogenous.rate - 3) ** 2

    if parent is mb.PPLLLoss:
        model, data = without_offspring(mb.Hawkes), mb.Panel.from_events(np.linspace(0.1, 10, 80), 10)
    else:
        model, data = without_offspring(), [7, 9, 8, 8]
    assert mb.fit(model, data, parent(), starts=1).parameters["rate"].item() == pytest.approx(8, rel=0.05)
    result = mb.fit(model, data, Pinned(), starts=1)
    assert result.parameters["rate"].item() == pytest.approx(3, abs=1e-3)
    assert result.checks()["aic"].isna().all()


def test_a_fit_minimises_overridden_terms(either_path):
    class OfLogarithms(mb.SSELoss):
        def _pointwise(self, mean, counts):
            return (mean.log() - counts.log()) ** 2

    assert mb.fit(without_offspring(), [1, 100], OfLogarithms()).parameters["rate"].item() == pytest.approx(10, 1e-4)


def test_a_process_with_another_mean_is_called_fitted_and_forecast_by_it(either_path):
    class HalfReported(mb.MBPP):
        def expected(self, grid, endogenous=False, events=None):
            return super().expected(grid, endogenous) / 2

    result = mb.fit(without_offspring(HalfReported), [7, 9, 8, 8])
    assert result.parameters["rate"].item() == pytest.approx(16, 1e-5)
    assert_close(result.model([0, 1]), [[8.0]], 1e-5)
    assert_close(result.forecast(1), [[8.0]], 1e-5)
    with pytest.raises(mb.InputError, match="mean of its own"):
        mb.fit(without_offspring(HalfReported), [7, 9, 8, 8], mb.ConditionalLoss())


def test_an_override_that_a_fit_cannot_follow_is_reported():
    class Doubled(mb.ICLLLoss):
        def forward(self, input, target):
            return super().forward(2 * input, target)

    with pytest.warns(mb.MBPPWarning, match="Doubled overrides forward.*_objective"):
        mb.fit(without_offspring(), [7, 9], Doubled())


def test_a_loss_of_your_own_gets_the_wide_intervals_of_the_built_in_one_that_it_copies():
    class Poissonian(mb.Objective):
        def _objective(self, model, batch):
            mean = model.predict(batch).on(batch.mask).mean
            return ((mean - batch.counts * mean.log()) * batch.effective_weights).sum(1)

    truth = mb.Hawkes(mb.ExponentialKernel(0.7, 0.8), mb.Rectangle(0, 10, 200.0))
    counts, model = mb.simulate(truth, 30, 3).counts(EDGES), mb.MBPP(truth.kernel, truth.exogenous)
    own, built_in = (mb.fit(model, counts, loss).estimates["kappa"].se for loss in (Poissonian(), mb.ICLLLoss()))
    assert_close(own, built_in, 0.3)
