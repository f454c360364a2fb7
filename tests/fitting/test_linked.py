import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torch_mbpp as mb
from experiments.sharing import simulated, template
from torch_mbpp.fitting.fitter import Solution
from torch_mbpp.fitting.task import Task
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.inference._held_out import HeldOut


def poisson():
    return mb.MBPP(mb.ExponentialKernel(kappa=0.0).freeze(), mb.Constant())


def known_delay():
    return mb.MBPP(mb.ExponentialKernel(theta=0.8, frozen=["theta"]), mb.Constant())


@pytest.fixture(scope="module")
def driven():
    return simulated(0, 6, 40, 0.05, [1, 1000], driven=True)[0]


@pytest.fixture(scope="module")
def shared(driven):
    return mb.fit(template("shared", driven=True), driven)


def test_a_shared_kernel_minimises_the_summed_loss(driven, shared):
    model, batch = template("separate", driven=True), driven.batch()

    def profile(kernel):
        unit = model(batch.edges, parameters={"kappa": kernel[0], "theta": kernel[1], "mu": 1.0}, drivers=batch.drivers)
        return mb.ICLLLoss()(unit * (batch.counts.sum(1) / unit.sum(1))[:, None], batch.counts).item()

    best = optimize.minimize(profile, [0.5, 1], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-3})
    assert shared.status == ["converged"] * 6
    assert shared.parameters["kappa"].tolist() == pytest.approx([best.x[0]] * 6, rel=1e-3)
    assert shared.parameters["theta"].tolist() == pytest.approx([best.x[1]] * 6, rel=1e-3)
    assert shared.loss.sum().item() == pytest.approx(best.fun, abs=1e-2)


def test_scalars_beside_rows_are_shared_whatever_the_batches(driven, shared):
    mixed = mb.fit(template("separate", driven=True).per_series(6, "mu"), driven, batch_size=4)
    assert mixed.shared == ["kappa", "theta"]
    torch.testing.assert_close(mixed.parameters, shared.parameters, rtol=1e-6, atol=0)


def test_a_result_rebuilt_from_its_values_has_the_same_intervals(driven, shared):
    task = Task(template("separate", driven=True), mb.ICLLLoss()).set(**shared.task.values())
    solution = Solution({}, shared.loss, shared.solution.status, shared.iterations)
    rebuilt = mb.FitResult(task, solution, driven, driven.ids, np.arange(6), None)
    torch.testing.assert_close(vars(rebuilt.estimates["mu"]), vars(shared.estimates["mu"]))


def test_backgrounds_are_integrated_out_as_by_quadrature():
    panel = simulated(1, 30, 30, 0, [3, 10])[0]
    batch, kappas, steps = panel.batch(), torch.linspace(0.4, 0.75, 15), torch.linspace(-2, 2, 41)
    wide, costs = batch.take(torch.arange(30).repeat_interleave(41)), []
    for kappa in kappas:
        rates = (1 - kappa) * batch.counts.mean(1, keepdim=True) * steps.exp()
        model = known_delay().set(kappa=kappa, rate=rates.flatten())
        costs.append(mb.ConditionalLoss()(model, wide).detach().view(30, 41))

    def best(curve):
        return optimize.minimize_scalar(np.polynomial.Polynomial.fit(kappas, curve, 5), bounds=(0.4, 0.75)).x

    integrated = best([-(-cost).logsumexp(1).sum() for cost in costs])
    maximised = best([cost.amin(1).sum() for cost in costs])
    found = mb.fit(known_delay().share_across_series("kappa"), panel, mb.ConditionalLoss(), starts=1)
    assert integrated - maximised > 0.02
    assert found.parameters["kappa"][0].item() == pytest.approx(integrated, abs=0.005)


def test_sharing_recovers_kappa_and_pooling_halves_its_error():
    panel, kappa = simulated(0, 60, 80, 0.05, [1, 10])
    fits = {fit: mb.fit(template(fit), panel, mb.ConditionalLoss(), starts=1) for fit in ("separate", "pooled")}
    errors = {fit: (result.parameters["kappa"] - kappa).square().mean().sqrt() for fit, result in fits.items()}
    assert errors["pooled"] < errors["separate"] / 2
    pool = fits["pooled"].pooling["kappa"]
    assert pool.mean == pytest.approx(0.6, abs=0.04)
    assert pool.spread_low < 0.05 < pool.spread_high < 0.15


def test_pooled_rates_have_honest_intervals_and_a_series_of_zeros_counts():
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0.5, 0.3, 600)
    counts = rng.poisson(rates[:, None], (600, 12))
    counts[0] = 0
    result = mb.fit(poisson().pool_across_series("rate"), counts, mb.ConditionalLoss(), starts=1)
    pool, rate = result.pooling["rate"], result.estimates["rate"]
    assert (np.log(pool.mean), pool.spread) == pytest.approx((0.5, 0.3), abs=0.03)
    assert 0.92 < ((rate.low.numpy() < rates) & (rates < rate.high.numpy())).mean() < 0.975
    assert 0.5 < rate.value[0] == rate.value.min()
    assert "Pooled rate" in result.summary()


def test_own_intervals_include_the_doubt_in_what_is_shared():
    events = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant([1.0, 2, 4])), 600, 3).observe("A")
    model = mb.Hawkes(mb.ExponentialKernel(theta=0.8, frozen=["theta"]), mb.Constant())
    result = mb.fit(model.share_across_series("kappa"), events, starts=1)

    def total(x):
        return mb.PPLLLoss().objective(model.given(parameters={"kappa": x[0], "rate": x[1:]}), events.batch()).sum()

    point = torch.cat([result.parameters["kappa"][:1], result.parameters["rate"]])
    hessian = torch.autograd.functional.hessian(total, point)
    errors = torch.cat([result.estimates["kappa"].se[:1], result.estimates["rate"].se])
    torch.testing.assert_close(errors, hessian.inverse().diag().sqrt(), rtol=0.02, atol=0)
    assert (errors[1:] > 1.1 * hessian.diag()[1:].rsqrt()).all()


@pytest.mark.parametrize(("loss", "tolerance"), [(mb.ConditionalLoss, 1e-4), (mb.SSELoss, 0.03), (mb.GammaLoss, 0.03)])
def test_a_gamma_prior_gives_the_conjugate_posterior_on_any_loss_s_scale(loss, tolerance):
    counts = np.tile([9.0, 11], 10)
    rate = mb.fit(poisson().set_prior("rate", {"gamma": [161, 20]}), counts, loss(), starts=1).estimates["rate"]
    assert rate.value.item() == pytest.approx((200 + 160) / 40, rel=tolerance)
    assert rate.se.item() == pytest.approx(stats.gamma(361, scale=1 / 40).std(), rel=0.1)


def test_a_prior_on_a_shared_parameter_counts_once():
    model, counts = poisson().set_prior("rate", {"gamma": [161, 20]}), np.tile([9.0, 11], (2, 5))
    shared = mb.fit(model.given().share_across_series(), counts, mb.ConditionalLoss(), starts=1)
    joint = mb.fit(model, counts, mb.ConditionalLoss(), joint=True, starts=1)
    assert [*shared.parameters["rate"].tolist(), joint.parameters["rate"].item()] == pytest.approx([9] * 3, rel=1e-4)


def test_a_series_of_zeros_with_its_own_weight_changes_nothing(driven, shared):
    batch = driven.batch()
    panel = mb.Panel([0 * batch.counts[0], *batch.counts], drivers={"x": batch.drivers["x"].counts[[0, *range(6)]]})
    result = mb.fit(template("shared", driven=True), panel)
    assert result.status[0] == "no_data"
    assert result.parameters["mu"][0].isnan()
    assert result.estimates["kappa"].high.tolist() == pytest.approx([shared.estimates["kappa"].high[0].item()] * 7)


def test_held_out_refits_share_parameters_but_never_see_a_later_count():
    counts = np.random.default_rng(0).poisson([[5.0], [15.0]], (2, 9))
    later = np.where(np.arange(9) < 7, counts, 1000)
    task = Task(poisson().share_across_series(), mb.ICLLLoss())
    found = []
    for panel in (mb.Panel(counts), mb.Panel(later)):
        held_out = HeldOut(panel, None, 1, FutureDrivers())
        ((predicted, _, batch),) = held_out.forecasts(held_out.refitted(task, torch.arange(2), "model"))
        found.append(predicted[batch.lengths == 7, 0].tolist())
    assert found == [pytest.approx([counts[:, :7].mean()] * 2, rel=1e-3)] * 2


def test_declarations_that_cannot_act_are_refused_or_warned_of():
    counts = [[3, 4, 5], [6, 5, 7]]
    with pytest.raises(mb.InputError, match="cannot be pooled"):
        mb.fit(poisson().pool_across_series("rate"), counts, joint=True)
    with pytest.raises(mb.InputError, match="outside its range"):
        mb.fit(poisson().set_prior("rate", {"uniform": [-2, -1]}), counts)
    with pytest.warns(mb.MBPPWarning, match="kappa is frozen"):
        mb.fit(poisson().share_across_series("kappa"), counts, starts=1)
    with pytest.warns(mb.MBPPWarning, match="nothing to pool"):
        mb.fit(poisson().pool_across_series("rate"), counts[0], starts=1)
